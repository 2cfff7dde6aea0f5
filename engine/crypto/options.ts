// The choices for a new encrypted image, under QEMU's names where it has them.

export const CIPHERS = ['aes-128', 'aes-192', 'aes-256'] as const;
export const CIPHER_MODES = ['xts', 'cbc', 'ctr', 'ecb'] as const;
export const IV_GENERATORS = ['plain64', 'plain', 'essiv'] as const;
export const HASHES = ['md5', 'sha1', 'sha224', 'sha256', 'sha384', 'sha512', 'ripemd160'] as const;
export const DERIVATIONS = ['pbkdf2', 'argon2i', 'argon2id'] as const;
export const SECTOR_SIZES = [512, 1024, 2048, 4096];

export type HashName = (typeof HASHES)[number];

export interface LuksOptions {
  /** The id of a secret. Whoever calls `create` looks it up, and gives `passphrase`. */
  keySecret?: string;
  passphrase?: Uint8Array;
  /** Default: aes-256. */
  cipher?: (typeof CIPHERS)[number];
  /** Default: xts. */
  cipherMode?: (typeof CIPHER_MODES)[number];
  /** Default: plain64. */
  ivGenerator?: (typeof IV_GENERATORS)[number];
  /** For ESSIV. Default: sha256. */
  ivHash?: HashName;
  /** Default: sha256. */
  hash?: HashName;
  /** How long trying a passphrase should take on this host. Default: 2000. */
  iterationMs?: number;
  /** Default: 1, which QEMU can read. The options below need 2. */
  luksVersion?: 1 | 2;
  /** Default: argon2id in version 2. */
  derivation?: (typeof DERIVATIONS)[number];
  /** For Argon2. Default: as much as fits in the time, from 64 MiB to 1 GiB. */
  derivationMemoryBytes?: number;
  /** Default: 512. */
  sectorBytes?: number;
}
