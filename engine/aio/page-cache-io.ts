import { performance } from 'node:perf_hooks';
import { native, type Outcome } from '../../native/index.js';
import type { IoBuffer } from './buffer.js';
import type { FileIo } from './file-io.js';

/** A write to the page cache that takes this long, per MiB begun, had to wait for the disk. */
const STALL_MS = 2;
/** After a stall, writes stay off the thread this many times as long, so stalls cost it a bounded share. */
const BACK_OFF_FACTOR = 20;
const MAX_BACK_OFF_MS = 5000;
const MIB = 1024 * 1024;

/**
 * Short cuts for a buffered file on a local file system. Most of its writes only copy to the page cache, and
 * handing them to another thread (as io_uring does on ext4) costs more than the copy. So they run right here,
 * until one stalls.
 */
export class PageCacheIo implements FileIo {
  private deferUntilMs = 0;

  /** `triesCache` says that `slow` itself serves cached reads without a thread switch. */
  constructor(
    private readonly slow: FileIo,
    private readonly triesCache: boolean,
  ) {}

  read(fd: number, buffer: IoBuffer, offset: number): Promise<Outcome> {
    if (!this.triesCache) {
      const count = native.readCached(fd, buffer.address, buffer.length, offset);
      if (count > 0) return Promise.resolve(count);
    }
    return this.slow.read(fd, buffer, offset);
  }

  write(fd: number, buffer: IoBuffer, offset: number): Promise<Outcome> {
    const startMs = performance.now();
    if (startMs < this.deferUntilMs) return this.slow.write(fd, buffer, offset);
    const outcome = native.writeAt(fd, buffer.address, buffer.length, offset);
    const endMs = performance.now();
    if (endMs - startMs > STALL_MS * Math.ceil(buffer.length / MIB)) {
      this.deferUntilMs = endMs + Math.min(MAX_BACK_OFF_MS, (endMs - startMs) * BACK_OFF_FACTOR);
    }
    return Promise.resolve(outcome);
  }

  dataSync(fd: number): Promise<Outcome> {
    return this.slow.dataSync(fd);
  }

  allocate(fd: number, mode: number, offset: number, length: number): Promise<Outcome> {
    return this.slow.allocate(fd, mode, offset, length);
  }
}
