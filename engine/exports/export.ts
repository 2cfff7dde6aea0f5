// An export has two halves. Its controller runs in the supervisor and owns what clients connect to.
// Its servers, one on each of its IOThreads, answer requests, and never wait for the controller to do so.
import type { Logger } from '../../config/logger.js';
import type { BitmapReference } from '../../config/schemas/bitmaps.js';
import type { Backend } from '../block/backend.js';
import type { BitmapMemory } from '../block/bitmaps/dirty-bits.js';
import type { SizeHold } from '../block/size-hold.js';
import type { Thread } from '../thread.js';
import type { NbdDirectory } from './nbd/catalog.js';

export interface ServerContext {
  readonly thread: Thread;
  readonly backend: Backend;
  readonly log: Logger;
  /** Asks the supervisor to delete the export. */
  end(reason: string): void;
}

export interface ExportServer {
  /** The backend is already closed. Resolves once the server has let go of all that its controller gave it. */
  close(): Promise<void>;
}

export type ServerFactory<Setup = never> = (context: ServerContext, setup: Setup) => ExportServer;

/** The methods of an object on another thread. Arguments and results are cloned. Calls fail if the thread ends. */
export interface Remote<Target> {
  call<Name extends keyof Target & string>(
    method: Name,
    ...args: Target[Name] extends (...args: infer Arguments) => unknown ? Arguments : never
  ): Promise<Target[Name] extends (...args: never[]) => infer Result ? Awaited<Result> : never>;
}

export interface ExportedBitmap {
  name: string;
  memory: BitmapMemory;
}

export interface ControllerContext<Options> {
  readonly options: Options;
  readonly log: Logger;
  readonly node: { readonly name: string; readonly resizable: boolean };
  /** Which of the servers runs on the node's home thread, or 0 if none does. */
  readonly homePosition: number;
  /** The value of an object of one of these types, which then cannot be deleted before the export. */
  useObject(id: string, types: readonly string[]): unknown;
  /** The bitmap is then busy for as long as the export lasts. */
  useBitmap(reference: BitmapReference): Promise<ExportedBitmap>;
  /** The descriptor of the plain file that the node shows. Whatever must see its requests is then refused. */
  bypassNode(): number;
  /** Refuses such resizes of the node, and any shrinking beneath it, for as long as the export lasts. */
  holdSize(hold: SizeHold): void;
  /** Throws if it is not running. */
  nbdServer(): NbdDirectory;
  /** Makes one server on each of the export's IOThreads. The controller must `close` each of them. */
  createServers<Server extends ExportServer>(setup: unknown): Promise<Remote<Server>[]>;
}

export interface ExportController {
  /** What `query-block-exports` adds for this type. */
  describe(): ExportDetails;
  /** How many clients `block-export-del` would cut off, where that is known. */
  countClients?(): number;
  /** The first step of stopping, while requests are still served: collects the writes that clients hold back. */
  collect?(): Promise<void>;
  /**
   * The IOThread of one server has died, and its kernel operations have ended. `position` is the server's place in
   * what `createServers` returned. Calls to it fail until `resume` or `stop`, one of which follows. Other threads may
   * use the buffers of its requests until then. It must not throw.
   */
  suspend?(position: number): void;
  /**
   * The thread runs again, with a new server made from the same `setup`, which the same `Remote` now reaches. Gives
   * it its work, and sees to it that the requests that the old one had taken are done again, or fail. If the thread
   * dies meanwhile, `suspend` and this are called again. If it fails otherwise, or is missing, the export is stopped.
   */
  resume?(position: number): Promise<void>;
  /** The last step. Requests already fail, and the node is flushed. Calls to a server that was lost fail. */
  stop(): Promise<void>;
  /** The process is exiting without a stop. Removes, at once and without throwing, what would outlive it. */
  abandon(): void;
}

export interface ExportDetails {
  transport?: 'io-uring' | 'dev-fuse';
  /** The path of a ublk export's block device. */
  device?: string;
}

export interface ExportType<Options = never> {
  /** Whether its backends have `savesChanges`, so that its clients lose nothing when a thread or the process dies. */
  savesChanges?(options: Options): boolean;
  /** Runs before any image is opened. It may run again later. */
  prepare?(options: Options, log: Logger): Promise<void>;
  /** Resolves once the export serves. It leaves nothing behind when it fails. */
  start(context: ControllerContext<Options>): Promise<ExportController>;
}
