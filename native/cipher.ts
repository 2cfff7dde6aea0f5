import { native, type Outcome } from './index.js';

export const CipherMode = { ecb: 0, cbc: 1, xts: 2, ctr: 3 } as const;

/** The addon's AES over whole sectors. */
interface NativeCiphers {
  /** The handle is for this thread, and is freed with its last reference. An empty `essivKey` means plain IVs. */
  cipherOpen(
    mode: number,
    key: Uint8Array,
    essivKey: Uint8Array,
    sectorBytes: number,
    ivBits: 32 | 64,
  ): object;
  /** IVs count in units of 512 bytes, whatever the size of a sector. The two addresses may be the same. */
  cipherRun(
    handle: object,
    encrypts: 0 | 1,
    output: number,
    input: number,
    length: number,
    firstIv: number,
  ): Outcome;
}

export const ciphers = native as unknown as NativeCiphers;
