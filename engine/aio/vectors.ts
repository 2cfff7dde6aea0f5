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

  /** What a vector points to, if that lies inside one of `memories`. */
  find(index: number, memories: IoBuffer[]): IoBuffer | undefined {
    const address = this.storage.getU64(index * Iovec.size + Iovec.base);
    const length = this.storage.getU64(index * Iovec.size + Iovec.length);
    const memory = memories.find(
      (one) => one.address <= address && address + length <= one.address + one.length,
    );
    return memory?.slice(address - memory.address, length);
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
