import { check, native, type Outcome, PoolCall } from '../../native/index.js';
import type { IoBuffer } from './buffer.js';
import { Completions } from './completions.js';
import type { EventLoop, Source } from './event-loop.js';
import type { FileIo } from './file-io.js';

const REAP_BATCH = 64;

/** Runs blocking system calls on helper threads: all of `aio=threads`, and the calls that io_uring lacks. */
export class ThreadPool implements FileIo, Source {
  private readonly finishedFlag = new Int32Array(new SharedArrayBuffer(4));
  private readonly reaped = new Float64Array(2 * REAP_BATCH);
  private readonly completions = new Completions();
  private readonly handle: number;

  constructor(loop: EventLoop) {
    this.handle = check(
      native.poolOpen(loop.doorbell.eventFd, this.finishedFlag),
      'Cannot start a thread pool',
    );
    loop.add(this);
  }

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

  private submit(call: number, fd: number, a = 0, b = 0, c = 0, buffer?: IoBuffer): Promise<Outcome> {
    return new Promise((resolve) => {
      const token = this.completions.add(resolve, buffer);
      const outcome = native.poolSubmit(this.handle, token, call, fd, a, b, c);
      if (outcome < 0) this.completions.complete(token, outcome);
    });
  }
}
