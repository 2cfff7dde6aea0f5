import type { IoBuffer } from '../aio/buffer.js';
import type { Thread, Values } from '../thread.js';
import type { ImageEditor } from './image-editor.js';
import type { ImageFile } from './image-file.js';
import type { ImageDescription, ImageLink } from './image-format.js';
import type { BlockNode } from './node.js';
import type { NodeSettings } from './settings.js';
import type { SharedSize } from './size.js';

/** A run of bytes with one status. */
export interface Extent {
  length: number;
  /** Storage is set aside for it. Otherwise it is a hole. */
  data: boolean;
  /** It is known to read as zeroes. */
  zero: boolean;
  /** How many backing links down it was found, or the search ended. Default: 0. */
  depth?: number;
  /** No layer of the chain has it. */
  absent?: boolean;
  compressed?: boolean;
  /** Where the bytes lie, as they are, in the file of the layer that has them. */
  hostOffset?: number;
  /** That file, where the layer has several. */
  hostFilename?: string;
}

/** Powers of two that the core keeps to, so that the driver need not. */
export interface Limits {
  /** Of every offset and length. A request may then run past an unaligned end, up to the next boundary. */
  alignmentBytes: number;
  /** Of every buffer's address. */
  memoryAlignmentBytes: number;
}

/**
 * One node on one thread. Only `size` and `read` are mandatory; `BlockNode` stands in for the rest.
 * Requests are inside the node, aligned and not empty. They arrive concurrently, on any thread, and overlapping
 * ones have no order. A driver does not change a buffer that it is given to write. Failures are `EngineError`s.
 */
export interface Driver {
  readonly size: SharedSize;
  readonly limits?: Limits;
  /** Set when the driver can write in general but not here. */
  readonly readOnly?: boolean;
  /** The unit in which it allocates. Requests need not keep to it, but are cheaper if they do. */
  readonly clusterSizeBytes?: number;
  /** It takes data only through `writeCompressed`. */
  readonly needsCompressedWrites?: boolean;
  /** Until a flush, finished writes may rely on something that only this process's memory has. */
  readonly hasUnsavedChanges?: boolean;

  /** Fills the whole buffer. */
  read(offset: number, buffer: IoBuffer): Promise<void>;
  /** Once this resolves, reads on every thread see the data. */
  write?(offset: number, buffer: IoBuffer): Promise<void>;
  /** Like `write`, for whole clusters or up to the end. What does not shrink is stored as it is. */
  writeCompressed?(offset: number, buffer: IoBuffer): Promise<void>;
  /** Resolves to false if it has no faster way than writing zeroes. Space is freed only with `mayUnmap`. */
  writeZeroes?(offset: number, length: number, mayUnmap: boolean): Promise<boolean>;
  /** A hint. Afterwards the range may read as anything that it held, or as zeroes. */
  discard?(offset: number, length: number): Promise<void>;
  /** Makes durable every write that finished before the call, on any thread. Default: flush the children. */
  flush?(): Promise<void>;
  /** The status at `offset`, for at least 1 and at most `length` bytes. Not aligned. Default: data. */
  blockStatus?(offset: number, length: number): Promise<Extent>;
  /** Sets `size`. New space reads as zeroes. Never runs twice at once on a node. */
  truncate?(size: number): Promise<void>;
  /** Sets storage aside without changing what the range reads as. Not aligned. */
  reserve?(offset: number, length: number): Promise<void>;
  /** The storage that the node takes on the host. Default: its `file` child's, or else its size. */
  allocatedBytes?(): Promise<number>;
  /** Resolves once every read that began before the call, on any thread, has ended. */
  awaitRequests?(): Promise<void>;
  /** Home thread only: told what the node's users now do, before they do it. Throws to refuse, changing nothing. */
  setAccess?(access: Access): void;
  /** Home thread only: answers `DriverContext.callHome`. */
  serveHomeCall?(operation: number, args: Values, buffer: IoBuffer | undefined): Promise<Values>;
  /**
   * A driver that serves home calls is taken to lose its unflushed writes when its home thread dies. One that sets
   * this calls `NodeSignals.noteChange` itself, for just the changes that it would lose.
   */
  readonly notesOwnChanges?: boolean;
  /** Home thread only. */
  readonly editing?: Editing | undefined;
  /** No request is in flight. The home thread's instance closes last, after a flush. Children close later. */
  close?(): Promise<void>;
}

/** Of an image that keeps more than the disk. */
export interface Editing {
  /** It had persistent bitmaps when it was opened. */
  readonly hasBitmaps: boolean;
  editor(): Promise<ImageEditor>;
}

/** What a user does with a node. */
export interface Access {
  read: boolean;
  /** Writing includes resizing. */
  write: boolean;
  /** It caches what it read, so no other user may write. */
  exclusive: boolean;
  /** It sees to it that its writes do not change what the node's overlay in its own chain reads. */
  sparesOverlays?: boolean;
}

export interface DriverContext<Options> {
  readonly thread: Thread;
  readonly name: string;
  /** The options as the user gave them. Children are in `children`. */
  readonly options: Options;
  readonly settings: NodeSettings;
  readonly children: Readonly<Record<string, BlockNode | undefined>>;
  /** The values of the objects that its options name, by `objectRoles` key. */
  readonly objects?: Readonly<Record<string, unknown>> | undefined;
  /** The node's `NodeSignals`. */
  readonly signalMemory: SharedArrayBuffer;
  /** The descriptors that a file name of the form `/dev/fdset/N` stands for. Valid only while opening. */
  readonly fdset?: readonly number[] | undefined;
  /** For `open`: the node's `Shared` from when it was last open, before a change or its home thread's death. */
  readonly previous?: unknown;
  /** Calls this node's instance on its home thread, with up to eight numbers and a buffer that both then share. */
  readonly callHome: (operation: number, args: Values, buffer?: IoBuffer) => Promise<Values>;
}

/** A kind of node. `Shared` is what the threads have in common: descriptors, shared memory, fixed facts. */
export interface DriverDefinition<Options = unknown, Shared = unknown> {
  /** The options that name a child. */
  readonly childRoles?: readonly string[];
  /** The options that name an object, with the types that each takes: `{ 'encrypt.key-secret': ['secret'] }`. */
  readonly objectRoles?: Readonly<Record<string, readonly string[]>>;
  /** What the node does with a child, given what its own users do. Default: the same. */
  childAccess?(role: string, access: Access, settings: NodeSettings): Access;
  /** The other files that the image in the `file` child names. They become children before `open` runs. */
  links?(file: ImageFile): Promise<ImageLink[]>;
  /** What `qemu-img info` tells about the image in the `file` child. The node need not be open. */
  describe?(file: ImageFile): Promise<ImageDescription>;
  /** Runs once, on the node's home thread. It leaves nothing open when it fails. `shared` must be cloneable. */
  open(context: DriverContext<Options>): Promise<{ driver: Driver; shared: Shared }>;
  /**
   * A change to a node, or to one beneath it, closes its instances and runs `open` again, unless it has this. Then they
   * are dropped unclosed, and this takes over what they held, on any thread. If it fails, they must still work.
   */
  reopen?(context: DriverContext<Options>, previous: Shared): Promise<{ driver: Driver; shared: Shared }>;
  /**
   * Runs in the supervisor, in place of the home instance's `close`, if the home thread has died, perhaps halfway
   * through that. It gives up what outlives a thread, such as descriptors. No other instance is in use.
   */
  abandon?(shared: Shared, objects: DriverContext<Options>['objects']): Promise<void> | void;
  /** Runs on every other thread. It does no I/O and does not fail. */
  attach(context: DriverContext<Options>, shared: Shared): Driver;
}
