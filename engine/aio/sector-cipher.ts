import { CipherMode, ciphers } from '../../native/cipher.js';
import { check } from '../../native/index.js';
import type { IoBuffer } from './buffer.js';

/** IVs count in this unit, whatever the size of a sector. */
export const IV_UNIT_BYTES = 512;

/** All that it takes to encrypt a disk with AES, as plain data. It holds keys, so it belongs in no output. */
export interface CipherKey {
  mode: keyof typeof CipherMode;
  key: Uint8Array;
  /** Encrypts each IV. Empty for plain IVs. */
  essivKey: Uint8Array;
  ivBits: 32 | 64;
  /** A power of two from 512 to 4096. */
  sectorBytes: number;
}

/** Encrypts whole sectors, a request in one native call. `position` is the byte offset that decides the IVs. */
export class SectorCipher {
  readonly sectorBytes: number;
  private readonly handle: object;

  constructor({ mode, key, essivKey, ivBits, sectorBytes }: CipherKey) {
    this.sectorBytes = sectorBytes;
    this.handle = ciphers.cipherOpen(CipherMode[mode], key, essivKey, sectorBytes, ivBits);
  }

  encrypt(position: number, input: IoBuffer, output: IoBuffer): void {
    this.run(1, position, input, output);
  }

  decrypt(position: number, input: IoBuffer, output: IoBuffer): void {
    this.run(0, position, input, output);
  }

  private run(encrypts: 0 | 1, position: number, input: IoBuffer, output: IoBuffer): void {
    const { length } = input;
    if (output.length !== length || length % this.sectorBytes !== 0 || position % IV_UNIT_BYTES !== 0) {
      throw new RangeError(`${length} bytes at ${position} are not whole sectors`);
    }
    const firstIv = position / IV_UNIT_BYTES;
    check(
      ciphers.cipherRun(this.handle, encrypts, output.address, input.address, length, firstIv),
      'AES failed',
    );
  }
}
