import { native } from '../../native/index.js';
import { mappings } from '../../native/mapping.js';

export const PAGE_BYTES = native.pageSize();

const TWO_TO_32 = 2 ** 32;

/** The longest buffer in a `Mapping`, which itself may be longer than an ArrayBuffer can. */
export const MAX_FOREIGN_BYTES = 2 ** 30;

/** One SharedArrayBuffer, or a window on the address space, and its place there. */
interface Memory {
  readonly shared: SharedArrayBuffer | ArrayBuffer;
  readonly isForeign: boolean;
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

  /** Bytes of a `Mapping`. For that class, and for a thread that is handed such a buffer's address. */
  static foreign(address: number, length: number): IoBuffer {
    if (!(length <= MAX_FOREIGN_BYTES)) throw new RangeError(`${length} bytes are too many for one buffer`);
    const memory = windowAt(Math.floor(address / MAX_FOREIGN_BYTES));
    return new IoBuffer(memory, address - memory.address, length);
  }

  static fromRecord({ shared, start, length }: BufferRecord): IoBuffer {
    return new IoBuffer(describe(shared), start, length);
  }

  /** Not for a foreign buffer. */
  toRecord(): BufferRecord {
    if (this.isForeign) throw new TypeError('A foreign buffer has no record');
    return { shared: this.memory.shared as SharedArrayBuffer, start: this.start, length: this.length };
  }

  /** Another process sees these bytes and may change them at any time. What is used twice must be copied first. */
  get isForeign(): boolean {
    return this.memory.isForeign;
  }

  /** For `engine/aio/` alone, and for passing a foreign buffer to another thread. */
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

  /** Both as one buffer, if `next` starts where this one ends. */
  join(next: IoBuffer): IoBuffer | undefined {
    const length = this.length + next.length;
    const fits = next.memory === this.memory && next.start === this.start + this.length;
    return fits && length <= MAX_FOREIGN_BYTES ? new IoBuffer(this.memory, this.start, length) : undefined;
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

  getU16(offset: number): number {
    return this.memory.view.getUint16(this.start + offset, true);
  }

  getU32(offset: number): number {
    return this.memory.view.getUint32(this.start + offset, true);
  }

  /** Exact up to 2^53. */
  getU64(offset: number): number {
    return this.getU32(offset) + this.getU32(offset + 4) * TWO_TO_32;
  }

  setU8(offset: number, value: number): void {
    this.memory.view.setUint8(this.start + offset, value);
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
  const address = native.addressOf(new Uint8Array(shared));
  return { shared, isForeign: false, view: new DataView(shared), address };
}

const windows = new Map<number, Memory>();

/** Each window overlaps the next by half, so that every foreign buffer lies inside one. */
function windowAt(index: number): Memory {
  let memory = windows.get(index);
  if (memory === undefined) {
    // An ArrayBuffer cannot start at address 0.
    const address = Math.max(PAGE_BYTES, index * MAX_FOREIGN_BYTES);
    const shared = mappings.viewAddresses(address, 2 * MAX_FOREIGN_BYTES);
    memory = { shared, isForeign: true, view: new DataView(shared), address };
    windows.set(index, memory);
  }
  return memory;
}
