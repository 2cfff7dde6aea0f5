import { constants } from 'node:os';
import { setTimeout as sleep } from 'node:timers/promises';
import { check, native, type Outcome, PoolCall } from '../../native/index.js';
import { IoBuffer } from './buffer.js';
import { Completions } from './completions.js';
import type { EventLoop, Source } from './event-loop.js';
import type { FileIo } from './file-io.js';

const REAP_BATCH = 64;
const ORPHAN_POLL_MS = 5;

/** The system calls that helper threads make. */
export abstract class PoolCalls implements FileIo {
  read(fd: number, buffer: IoBuffer, offset: number): Promise<Outcome> {
    return this.submit(PoolCall.read, fd, buffer.address, buffer.length, offset, buffer);
  }

  write(fd: number, buffer: IoBuffer, offset: number): Promise<Outcome> {
    return this.submit(PoolCall.write, fd, buffer.address, buffer.length, offset, buffer);
  }

  dataSync(fd: number): Promise<Outcome> {
    return this.submit(PoolCall.dataSync, fd);
  }

  allocate(fd: number, mode: number, offset: number, length: number): Promise<Outcome> {
    return this.submit(PoolCall.allocate, fd, mode, offset, length);
  }

  truncate(fd: number, size: number): Promise<Outcome> {
    return this.submit(PoolCall.truncate, fd, size);
  }

  seek(fd: number, offset: number, whence: number): Promise<Outcome> {
    return this.submit(PoolCall.seek, fd, offset, whence);
  }

  allocatedBytes(fd: number): Promise<Outcome> {
    return this.submit(PoolCall.allocatedBytes, fd);
  }

  /** ioctl. */
  control(fd: number, request: number, argument: IoBuffer): Promise<Outcome> {
    return this.submit(PoolCall.control, fd, request, argument.address, 0, argument);
  }

  /** `flags` must not create the file. */
  open(path: string, flags: number): Promise<Outcome> {
    const text = Buffer.from(`${path}\0`);
    if (text.indexOf(0) < text.length - 1) return Promise.resolve(-constants.errno.EINVAL);
    const buffer = IoBuffer.allocate(text.length);
    buffer.bytes().set(text);
    return this.submit(PoolCall.open, -1, buffer.address, text.length, flags, buffer);
  }

  closeFile(fd: number): Promise<Outcome> {
    return this.submit(PoolCall.close, fd);
  }

  /** fstat's `st_mode`. */
  mode(fd: number): Promise<Outcome> {
    return this.submit(PoolCall.mode, fd);
  }

  /** The magic number that fstatfs gives. */
  fileSystem(fd: number): Promise<Outcome> {
    return this.submit(PoolCall.fileSystem, fd);
  }

  abstract submit(
    call: number,
    fd: number,
    a?: number,
    b?: number,
    c?: number,
    buffer?: IoBuffer,
  ): Promise<Outcome>;
}

class DetachableCalls extends PoolCalls {
  constructor(private readonly pool: PoolCalls) {
    super();
  }

  async submit(...[call, fd, ...rest]: Parameters<PoolCalls['submit']>): Promise<Outcome> {
    // A dead thread's locks and epochs are wiped at once, so a format may reuse room that its write has yet to land in.
    while (fd >= 0 && native.poolCountOrphans(fd) > 0) await sleep(ORPHAN_POLL_MS);
    return this.pool.submit(call | PoolCall.detachable, fd, ...rest);
  }
}

/** Runs blocking system calls on helper threads: all of `aio=threads`, and the calls that io_uring lacks. */
export class ThreadPool extends PoolCalls implements Source {
  /**
   * For calls that may need this very thread to answer them. If it dies, it does not wait for these, and later calls on
   * the file do so instead. Data is copied once more.
   */
  readonly detachable: PoolCalls = new DetachableCalls(this);
  private readonly finishedFlag = new Int32Array(new SharedArrayBuffer(4));
  private readonly reaped = new Float64Array(2 * REAP_BATCH);
  private readonly completions = new Completions();
  private readonly handle: number;

  constructor(loop: EventLoop) {
    super();
    this.handle = check(
      native.poolOpen(loop.doorbell.eventFd, this.finishedFlag),
      'Cannot start a thread pool',
    );
    loop.add(this);
  }

  poll(): boolean {
    if (Atomics.load(this.finishedFlag, 0) === 0) return false;
    const count = native.poolReap(this.handle, this.reaped);
    for (let index = 0; index < count; index++) {
      this.completions.complete(this.reaped[2 * index]!, this.reaped[2 * index + 1]!);
    }
    return true;
  }

  close(): void {
    native.poolClose(this.handle);
  }

  submit(call: number, fd: number, a = 0, b = 0, c = 0, buffer?: IoBuffer): Promise<Outcome> {
    return new Promise((resolve) => {
      const token = this.completions.add(resolve, buffer);
      const outcome = native.poolSubmit(this.handle, token, call, fd, a, b, c);
      if (outcome < 0) this.completions.complete(token, outcome);
    });
  }
}
