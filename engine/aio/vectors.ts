import { native, type Outcome } from '../../native/index.js';
import type { IoBuffer } from './buffer.js';

const Iovec = { base: 0, length: 8, size: 16 } as const;

/** A short `struct iovec` array that is filled once and used for many calls. */
export class Vectors {
  readonly count: number;

  static storageBytes(count: number): number {
    return count * Iovec.size;
  }

  /** The caller keeps `storage`, and every buffer that it sets, alive while they are in use. */
  constructor(readonly storage: IoBuffer) {
    this.count = storage.length / Iovec.size;
  }

  set(index: number, buffer: IoBuffer): void {
    this.storage.setU64(index * Iovec.size + Iovec.base, buffer.address);
    this.storage.setU64(index * Iovec.size + Iovec.length, buffer.length);
  }

  /** `readv`, for a descriptor that does not block. */
  read(fd: number, count = this.count): Outcome {
    return native.readVector(fd, this.storage.address, count);
  }

  /** `writev`, for a descriptor that does not block. */
  write(fd: number, count = this.count): Outcome {
    return native.writeVector(fd, this.storage.address, count);
  }
}
