import { native } from '../../native/index.js';

export const PAGE_BYTES = native.pageSize();

const TWO_TO_32 = 2 ** 32;

/** One SharedArrayBuffer and its place in the address space. */
interface Memory {
  readonly shared: SharedArrayBuffer;
  readonly view: DataView;
  readonly address: number;
}

/** An `IoBuffer` as plain data, for another thread. The bytes are shared, not copied. */
export interface BufferRecord {
  shared: SharedArrayBuffer;
  start: number;
  length: number;
}

/**
 * A run of bytes that the kernel can read and write: it never moves, and every thread can reach it.
 * A slice is a small object and nothing more, so requests make them freely.
 */
export class IoBuffer {
  private constructor(
    private readonly memory: Memory,
    private readonly start: number,
    readonly length: number,
  ) {}

  /** New zeroed memory that starts on a page. Pages cost nothing until touched. Requests use a `BufferPool`. */
  static allocate(length: number): IoBuffer {
    const memory = describe(new SharedArrayBuffer(length + PAGE_BYTES));
    return new IoBuffer(memory, (PAGE_BYTES - (memory.address % PAGE_BYTES)) % PAGE_BYTES, length);
  }

  static fromRecord({ shared, start, length }: BufferRecord): IoBuffer {
    return new IoBuffer(describe(shared), start, length);
  }

  toRecord(): BufferRecord {
    return { shared: this.memory.shared, start: this.start, length: this.length };
  }

  /** For `engine/aio/` alone. */
  get address(): number {
    return this.memory.address + this.start;
  }

  /** A view of the same bytes, for parsers and codecs. Each call makes a new one. */
  bytes(): Buffer {
    return Buffer.from(this.memory.shared, this.start, this.length);
  }

  slice(offset: number, length = this.length - offset): IoBuffer {
    if (offset === 0 && length === this.length) return this;
    // This check is what keeps the kernel inside the buffer. Written so that NaN fails it.
    if (!(offset >= 0 && length >= 0 && offset + length <= this.length)) {
      throw new RangeError(`${length} bytes at ${offset} are outside a buffer of ${this.length}`);
    }
    return new IoBuffer(this.memory, this.start + offset, length);
  }

  /** `alignmentBytes` is a power of two. */
  isAligned(alignmentBytes: number): boolean {
    return (this.address & (alignmentBytes - 1)) === 0;
  }

  isZero(): boolean {
    return native.isZero(this.address, this.length) === 1;
  }

  zero(): void {
    native.zeroMemory(this.address, this.length);
  }

  /** Copies all of `source` to `offset`. */
  copyFrom(source: IoBuffer | Uint8Array, offset = 0): void {
    const target = this.slice(offset, source.length);
    if (source instanceof IoBuffer) native.copyMemory(target.address, source.address, source.length);
    else native.copyBytes(target.bytes(), source);
  }

  /** Copies as many bytes as fit into `target`. */
  copyTo(target: Uint8Array): void {
    native.copyBytes(target, this.bytes());
  }

  /** Hands the whole pages inside back to the system. Their contents are lost. */
  releasePages(): void {
    const first = Math.ceil(this.address / PAGE_BYTES) * PAGE_BYTES;
    const end = Math.floor((this.address + this.length) / PAGE_BYTES) * PAGE_BYTES;
    if (end > first) native.releasePages(first, end - first);
  }

  // Little-endian fields of the kernel's structures, at fixed offsets that the caller knows to be inside.

  getU32(offset: number): number {
    return this.memory.view.getUint32(this.start + offset, true);
  }

  /** Exact up to 2^53. */
  getU64(offset: number): number {
    return this.getU32(offset) + this.getU32(offset + 4) * TWO_TO_32;
  }

  setU16(offset: number, value: number): void {
    this.memory.view.setUint16(this.start + offset, value, true);
  }

  setU32(offset: number, value: number): void {
    this.memory.view.setUint32(this.start + offset, value, true);
  }

  setU64(offset: number, value: number): void {
    this.setU32(offset, value);
    this.setU32(offset + 4, Math.floor(value / TWO_TO_32));
  }
}

function describe(shared: SharedArrayBuffer): Memory {
  return { shared, view: new DataView(shared), address: native.addressOf(new Uint8Array(shared)) };
}
