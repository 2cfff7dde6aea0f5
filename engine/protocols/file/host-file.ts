import { EngineError } from '../../../config/errors.js';
import type { OptionsOf } from '../../../config/schemas/blockdev.js';
import { check, type Outcome } from '../../../native/index.js';
import type { IoBuffer } from '../../aio/buffer.js';
import type { FileIo } from '../../aio/file-io.js';
import { PageCacheIo } from '../../aio/page-cache-io.js';
import type { PoolCalls } from '../../aio/thread-pool.js';
import type { Driver, DriverContext, Limits } from '../../block/driver.js';
import type { SharedSize } from '../../block/size.js';
import type { Thread } from '../../thread.js';
import { Flusher, type FlushMemory } from './flusher.js';

export type FileOptions = OptionsOf<'file' | 'host_device'>;

export interface OpenFile {
  fd: number;
  /** See `Flusher`. */
  witnessFd: number | undefined;
  /** One shared byte, set just before `fd` is closed: its number may then be another file's. */
  isReleased: Uint8Array;
  size: SharedSize;
  readOnly: boolean;
  /** Set for `cache.direct=on`. */
  limits: Limits | undefined;
  /** A write only copies to this host's page cache. */
  cachedLocally: boolean;
  /** io_uring runs requests to a FUSE file inside the submitting call, which would block the thread. */
  onFuse: boolean;
  /** The thread that makes a request may be the one that must answer it. */
  onEngineMount: boolean;
  flushMemory: FlushMemory;
  /** The `ImageLock`'s. */
  lockMemory: Uint8Array;
}

/** What regular files and block devices have in common. */
export abstract class HostFile implements Driver {
  readonly size: SharedSize;
  readonly readOnly: boolean;
  readonly limits: Limits | undefined;
  setAccess: Driver['setAccess'];
  close: Driver['close'];
  protected readonly thread: Thread;
  protected readonly fd: number;
  protected readonly filename: string;
  protected readonly io: FileIo;
  protected readonly pool: PoolCalls;
  private readonly flusher: Flusher | undefined;

  constructor({ thread, options, settings }: DriverContext<FileOptions>, file: OpenFile) {
    this.thread = thread;
    this.fd = file.fd;
    this.filename = options.filename;
    this.size = file.size;
    this.readOnly = file.readOnly;
    this.limits = file.limits;
    const ring = options.aio === 'threads' || file.onFuse ? undefined : thread.aio.ring;
    this.pool = file.onEngineMount ? thread.aio.pool.detachable : thread.aio.pool;
    const io = ring ?? this.pool;
    this.io = file.cachedLocally ? new PageCacheIo(thread.aio.loop, io, ring !== undefined) : io;
    if (!settings.noFlush) {
      const { fd, witnessFd, flushMemory } = file;
      const syncWitness =
        witnessFd === undefined ? undefined : (): Promise<Outcome> => io.dataSync(witnessFd);
      this.flusher = new Flusher(thread, flushMemory, this.filename, () => io.dataSync(fd), syncWitness);
    }
  }

  async read(offset: number, buffer: IoBuffer): Promise<void> {
    const outcome = await this.io.read(this.fd, buffer, offset);
    if (outcome === buffer.length) return;
    const count = check(outcome, `Cannot read ${this.filename} at offset ${offset}`);
    const rest = buffer.slice(count);
    // A direct read stops off its alignment only at the end of the file.
    if (count > 0 && count % (this.limits?.alignmentBytes ?? 1) === 0) return this.read(offset + count, rest);
    rest.zero();
  }

  async write(offset: number, buffer: IoBuffer): Promise<void> {
    const outcome = await this.io.write(this.fd, buffer, offset);
    if (outcome === buffer.length) return;
    const action = `Cannot write ${this.filename} at offset ${offset}`;
    const count = check(outcome, action);
    if (count === 0) throw new EngineError('ENOSPC', `${action}: no space left on device`);
    return this.write(offset + count, buffer.slice(count));
  }

  async flush(): Promise<void> {
    await this.flusher?.flush();
  }

  /** Resolves to false if the file system or device lacks the operation. */
  protected async attempt(
    operation: Promise<Outcome>,
    verb: string,
    ...alsoLacking: string[]
  ): Promise<boolean> {
    const outcome = await operation;
    if (outcome >= 0) return true;
    const error = EngineError.fromErrno(outcome, `Cannot ${verb} ${this.filename}`);
    if (['ENOTSUP', 'ENOSYS', 'ENOTTY', ...alsoLacking].includes(error.code)) return false;
    throw error;
  }
}
