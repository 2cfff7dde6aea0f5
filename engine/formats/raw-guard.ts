import { EngineError } from '../../config/errors.js';
import type { IoBuffer } from '../aio/buffer.js';
import type { BufferPool } from '../aio/buffer-pool.js';
import type { Driver, DriverContext } from '../block/driver.js';
import { type ImageFile, imageFileOf } from '../block/image-file.js';
import { SharedLock } from '../block/shared-lock.js';
import { identify, type Probe, PROBE_BYTES, readProbe } from './detect.js';

const LOCK_STRIPES = 16;
/** A write at an end is copied in pieces of this size. */
const PIECE_BYTES = 1024 * 1024;

type Writable = Required<Pick<Driver, 'write' | 'writeZeroes' | 'discard'>> & Pick<Driver, 'truncate'>;

export function createGuardMemory(): SharedArrayBuffer {
  return SharedLock.createMemory(LOCK_STRIPES);
}

/**
 * Keeps an image that was detected as raw from gaining another format's signature. Otherwise a client could write
 * a header that names a file of the host, and read that file after the next start.
 *
 * A change to either end runs alone, since two harmless halves can make a signature. Other changes hold the lock
 * shared, since a shrink can turn any place into the end.
 */
export class RawGuard {
  private readonly lock: SharedLock;
  private readonly buffers: BufferPool;
  private readonly file: ImageFile;

  constructor(
    private readonly inner: Writable,
    { thread, children }: DriverContext<unknown>,
    memory: SharedArrayBuffer,
    private readonly detectedAs: string,
  ) {
    this.lock = new SharedLock(thread, memory);
    this.buffers = thread.aio.buffers;
    this.file = imageFileOf(children.file!, this.buffers);
  }

  /** The methods that take the place of the driver's. */
  overrides(): Writable {
    const { inner } = this;
    return {
      write: (offset, buffer) =>
        this.change(
          offset,
          buffer.length,
          () => inner.write(offset, buffer),
          () => this.writeChecked(offset, buffer),
        ),
      writeZeroes: (offset, length, mayUnmap) =>
        this.zero(offset, length, () => inner.writeZeroes(offset, length, mayUnmap)),
      discard: (offset, length) => this.zero(offset, length, () => inner.discard(offset, length)),
      truncate:
        inner.truncate &&
        ((size) =>
          this.lock.holdAll(async () => {
            this.requireSameFormat(await readProbe(this.file, size));
            await inner.truncate!(size);
          })),
    };
  }

  private async change<T>(
    offset: number,
    length: number,
    inMiddle: () => Promise<T>,
    atEnd: () => Promise<T>,
  ): Promise<T> {
    const done = await this.lock.hold('shared', offset, length, async () =>
      offset >= PROBE_BYTES && offset + length <= this.file.size - PROBE_BYTES
        ? { result: await inMiddle() }
        : undefined,
    );
    return done === undefined ? this.lock.holdAll(atEnd) : done.result;
  }

  private zero<T>(offset: number, length: number, perform: () => Promise<T>): Promise<T> {
    return this.change(offset, length, perform, async () => {
      await this.check(offset, length, (part) => part.fill(0));
      return perform();
    });
  }

  private async writeChecked(offset: number, buffer: IoBuffer): Promise<void> {
    for (let done = 0; done < buffer.length; done += PIECE_BYTES) {
      // The client may still be able to change its buffer, so what is checked and written is a copy.
      await this.buffers.borrow(Math.min(PIECE_BYTES, buffer.length - done), async (copy) => {
        copy.copyFrom(buffer.slice(done, copy.length));
        await this.check(offset + done, copy.length, (part, skip) => copy.bytes().copy(part, 0, skip));
        await this.inner.write(offset + done, copy);
      });
    }
  }

  /** `apply` fills a part of the probe with the new bytes that start `skip` into the change. */
  private async check(
    offset: number,
    length: number,
    apply: (part: Buffer, skip: number) => void,
  ): Promise<void> {
    const probe = await readProbe(this.file);
    for (const [bytes, position] of [
      [probe.head, 0],
      [probe.footer, this.file.size - PROBE_BYTES],
    ] as const) {
      const start = Math.max(offset, position);
      const end = Math.min(offset + length, position + PROBE_BYTES);
      if (position >= 0 && start < end)
        apply(bytes.subarray(start - position, end - position), start - offset);
    }
    this.requireSameFormat(probe);
  }

  private requireSameFormat(probe: Probe): void {
    const format = identify(probe);
    if (format === this.detectedAs) return;
    throw new EngineError(
      'EPERM',
      `${this.file.name} was detected as ${this.detectedAs}, and this change would make it look like a ${format} image. ` +
        `Open it with format=${this.detectedAs} to allow that.`,
    );
  }
}
