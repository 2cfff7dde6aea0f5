import type { IoBuffer } from '../../aio/buffer.js';
import { concurrently } from '../../concurrency.js';
import type { Thread, Values } from '../../thread.js';
import type { Driver, DriverContext, Extent, Limits } from '../driver.js';
import { EncryptedIo } from '../encrypted-io.js';
import { NodeSignals } from '../node-signals.js';
import { getSize, type SharedSize } from '../size.js';
import { DataFiles } from './data-files.js';
import { Epochs } from './epochs.js';
import { type ClearMode, Kind, type MappedLayout, type Mapping } from './format.js';
import { PublishedMappings } from './published.js';

/** How many pieces of one request are in flight at once. */
export const PARALLEL_RUNS = 32;

/** Each takes an offset, and a length or a buffer. */
export const HomeOperation = {
  map: 0,
  readCompressed: 1,
  write: 2,
  writeCompressed: 3,
  clear: 4,
  flush: 5,
  resize: 6,
  quiesce: 7,
} as const;
export const CLEAR_MODES: readonly ClearMode[] = ['zero', 'unmap', 'discard'];

/** What a mapped image's instances have in common. */
export interface MappedShared {
  layout: MappedLayout;
  size: SharedSize;
  published: SharedArrayBuffer;
  epochs: SharedArrayBuffer;
  can: { write: boolean; compress: boolean; resize: boolean };
}

/**
 * A mapped image on any thread. It reads, and overwrites in place, by the published mappings alone.
 * Whatever needs the tables goes to the home thread.
 */
export class MappedDriver implements Driver {
  readonly size: SharedSize;
  readonly limits: Limits | undefined;
  readonly readOnly: boolean;
  readonly clusterSizeBytes: number;
  readonly needsCompressedWrites: boolean;
  readonly writeCompressed: Driver['writeCompressed'];
  readonly truncate: Driver['truncate'];
  /** A write in place is safe from the home thread's death. */
  readonly notesOwnChanges = true;
  serveHomeCall: Driver['serveHomeCall'];
  editing: Driver['editing'];
  close: Driver['close'];
  readonly thread: Thread;
  readonly layout: MappedLayout;
  readonly published: PublishedMappings;
  readonly epochs: Epochs;
  readonly signals: NodeSignals;
  readonly data: DataFiles;
  private readonly encrypted: EncryptedIo | undefined;
  private readonly children: DriverContext<unknown>['children'];
  private readonly callHome: (operation: number, args: Values, buffer?: IoBuffer) => Promise<Values>;

  constructor(
    { thread, children, callHome, signalMemory }: DriverContext<unknown>,
    { layout, size, published, epochs, can }: MappedShared,
  ) {
    this.thread = thread;
    this.children = children;
    this.callHome = callHome;
    this.layout = layout;
    this.data = new DataFiles([layout.dataRole].flat().map((role) => children[role]!));
    this.encrypted = layout.encryption && new EncryptedIo(layout.encryption.key, thread.aio.buffers);
    this.limits = this.encrypted?.limits;
    this.size = size;
    this.signals = new NodeSignals(signalMemory);
    this.readOnly = !can.write;
    this.clusterSizeBytes = layout.clusterBytes;
    this.needsCompressedWrites = layout.isStream === true;
    this.published = new PublishedMappings(published, layout.granuleBytes);
    this.epochs = new Epochs(thread, epochs);
    if (can.compress)
      this.writeCompressed = (offset, buffer) => this.ask(HomeOperation.writeCompressed, offset, buffer);
    if (can.resize) this.truncate = (bytes) => this.ask(HomeOperation.resize, bytes);
  }

  get hasUnsavedChanges(): boolean {
    return this.signals.hasUnflushedChanges;
  }

  /** How much of the disk the backing node reaches. */
  get backedBytes(): number {
    return this.children.backing?.size ?? 0;
  }

  async read(offset: number, buffer: IoBuffer): Promise<void> {
    const side = this.epochs.enter();
    try {
      const mapping = this.published.lookup(offset, buffer.length);
      await (mapping?.length === buffer.length
        ? this.readRun(offset, buffer, mapping)
        : this.readRuns(offset, buffer));
    } finally {
      this.epochs.leave(side);
    }
  }

  async write(offset: number, buffer: IoBuffer): Promise<void> {
    const side = this.epochs.enter();
    try {
      const mapping = this.published.lookup(offset, buffer.length);
      if (mapping?.kind === Kind.writableData && mapping.length === buffer.length) {
        await this.writeData(offset, mapping.hostOffset, buffer);
        return;
      }
    } finally {
      this.epochs.leave(side);
    }
    await this.callHome(HomeOperation.write, [offset], buffer);
  }

  async writeZeroes(offset: number, length: number, mayUnmap: boolean): Promise<boolean> {
    const mode = CLEAR_MODES.indexOf(mayUnmap ? 'unmap' : 'zero');
    return (await this.callHome(HomeOperation.clear, [offset, length, mode]))[0] === 1;
  }

  async discard(offset: number, length: number): Promise<void> {
    await this.callHome(HomeOperation.clear, [offset, length, CLEAR_MODES.indexOf('discard')]);
  }

  flush(): Promise<void> {
    return this.ask(HomeOperation.flush, 0);
  }

  awaitRequests(): Promise<void> {
    return this.ask(HomeOperation.quiesce, 0);
  }

  async blockStatus(offset: number, limit: number): Promise<Extent> {
    const { kind, length, hostOffset } = await this.mapAtHome(offset, limit);
    if (kind === Kind.zero) return { length, data: false, zero: true, ...(hostOffset > 0 && { hostOffset }) };
    if (kind === Kind.compressed) return { length, data: true, zero: false, compressed: true };
    // An offset would promise that the bytes lie there as they are.
    if (kind !== Kind.absent && this.encrypted) return { length, data: true, zero: false };
    if (kind !== Kind.absent) return this.dataStatus(hostOffset, length);
    if (offset >= this.backedBytes) return { length, data: false, zero: true, absent: true };
    const extent = await this.children.backing!.blockStatus(
      offset,
      Math.min(length, this.backedBytes - offset),
    );
    return { ...extent, depth: (extent.depth ?? 0) + 1 };
  }

  async allocatedBytes(): Promise<number> {
    let bytes = 0;
    for (const node of new Set([this.children.file!, ...this.data.nodes]))
      bytes += await node.allocatedBytes();
    return bytes;
  }

  /** Like `read`, with zeroes for what lies past the end of the disk. */
  async readPadded(offset: number, buffer: IoBuffer): Promise<void> {
    const inside = Math.max(0, Math.min(buffer.length, getSize(this.size) - offset));
    buffer.slice(inside).zero();
    if (inside > 0) await this.read(offset, buffer.slice(0, inside));
  }

  /** The caller has allocated `hostOffset`, or has been inside an epoch since before it looked that up. */
  writeData(offset: number, hostOffset: number, buffer: IoBuffer): Promise<void> {
    if (this.encrypted === undefined) return this.data.write(hostOffset, buffer);
    return this.encrypted.write(this.data, hostOffset, this.positionOf(offset, hostOffset), buffer);
  }

  private readData(offset: number, hostOffset: number, buffer: IoBuffer): Promise<void> {
    if (this.encrypted === undefined) return this.data.read(hostOffset, buffer);
    return this.encrypted.read(this.data, hostOffset, this.positionOf(offset, hostOffset), buffer);
  }

  private positionOf(offset: number, hostOffset: number): number {
    return this.layout.encryption!.ivOffsets === 'guest' ? offset : this.data.offsetInFile(hostOffset);
  }

  private async dataStatus(place: number, limit: number): Promise<Extent> {
    const [node, hostOffset] = [this.data.nodeAt(place), this.data.offsetInFile(place)];
    const { length, zero } = this.layout.hasHoles
      ? await node.blockStatus(hostOffset, limit)
      : { length: limit, zero: false };
    return {
      length,
      data: true,
      zero,
      hostOffset,
      ...(Array.isArray(this.layout.dataRole) &&
        node !== this.children.file && { hostFilename: node.filename }),
    };
  }

  private readRuns(offset: number, buffer: IoBuffer): Promise<void> {
    return concurrently(PARALLEL_RUNS, async (add) => {
      for (let done = 0; done < buffer.length;) {
        const [at, rest] = [offset + done, buffer.length - done];
        const mapping = this.published.lookup(at, rest) ?? (await this.mapAtHome(at, rest));
        await add(this.readRun(at, buffer.slice(done, mapping.length), mapping));
        done += mapping.length;
      }
    });
  }

  private readRun(offset: number, buffer: IoBuffer, mapping: Mapping): Promise<void> {
    const { kind } = mapping;
    if (kind === Kind.compressed) return this.ask(HomeOperation.readCompressed, offset, buffer);
    if (kind !== Kind.zero && kind !== Kind.absent) return this.readData(offset, mapping.hostOffset, buffer);
    const backed = kind === Kind.zero ? 0 : Math.max(0, Math.min(buffer.length, this.backedBytes - offset));
    if (backed < buffer.length) buffer.slice(backed).zero();
    return backed === 0 ? Promise.resolve() : this.children.backing!.read(offset, buffer.slice(0, backed));
  }

  private async mapAtHome(offset: number, limit: number): Promise<Mapping> {
    const [kind, length = 0, hostOffset = 0] = await this.callHome(HomeOperation.map, [offset, limit]);
    return { kind: kind as Kind, length, hostOffset };
  }

  private async ask(operation: number, offset: number, buffer?: IoBuffer): Promise<void> {
    await this.callHome(operation, [offset], buffer);
  }
}
