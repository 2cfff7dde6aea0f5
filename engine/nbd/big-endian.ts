// Fields in network order, read and written in place.
import type { IoBuffer } from '../aio/buffer.js';

const TWO_TO_32 = 2 ** 32;

function swap(word: number): number {
  return ((word << 24) | ((word & 0xff00) << 8) | ((word >>> 8) & 0xff00) | (word >>> 24)) >>> 0;
}

/** Two more bytes must follow the field. */
export function getU16(buffer: IoBuffer, offset: number): number {
  return getU32(buffer, offset) >>> 16;
}

export function getU32(buffer: IoBuffer, offset: number): number {
  return swap(buffer.getU32(offset));
}

/** Exact up to 2^53. A larger value rounds to one that is still outside every disk. */
export function getU64(buffer: IoBuffer, offset: number): number {
  return getU32(buffer, offset) * TWO_TO_32 + getU32(buffer, offset + 4);
}

export function setU16(buffer: IoBuffer, offset: number, value: number): void {
  buffer.setU16(offset, swap(value) >>> 16);
}

export function setU32(buffer: IoBuffer, offset: number, value: number): void {
  buffer.setU32(offset, swap(value));
}

export function setU64(buffer: IoBuffer, offset: number, value: number): void {
  setU32(buffer, offset, Math.floor(value / TWO_TO_32));
  setU32(buffer, offset + 4, value);
}
