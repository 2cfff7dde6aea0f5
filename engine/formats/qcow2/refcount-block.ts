import { readU64BE, writeU64BE } from '../../block/image-file.js';

// A refcount is 1 to 64 bits wide. Those under 8 bits fill each byte from its least significant end.

export function getRefcount(block: Buffer, index: number, bits: number): number {
  if (bits === 64) return readU64BE(block, index * 8);
  if (bits >= 8) return block.readUIntBE((index * bits) / 8, bits / 8);
  return (block[(index * bits) >> 3]! >> ((index * bits) & 7)) & ((1 << bits) - 1);
}

/** `value` must fit. */
export function setRefcount(block: Buffer, index: number, bits: number, value: number): void {
  if (bits === 64) {
    writeU64BE(block, index * 8, value);
  } else if (bits >= 8) {
    block.writeUIntBE(value, (index * bits) / 8, bits / 8);
  } else {
    const [at, shift] = [(index * bits) >> 3, (index * bits) & 7];
    block[at] = (block[at]! & ~(((1 << bits) - 1) << shift)) | (value << shift);
  }
}
