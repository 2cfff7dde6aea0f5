// Ciphers as dm-crypt names them, such as aes-xts-plain64 and aes-cbc-essiv:sha256.
import { createHash } from 'node:crypto';
import { EngineError } from '../../config/errors.js';
import type { CipherKey } from '../aio/sector-cipher.js';
import { CIPHER_MODES, HASHES, type HashName, IV_GENERATORS } from './options.js';

const AES_KEY_BYTES = [16, 24, 32];

/** A cipher without its key. */
export interface Scheme {
  mode: CipherKey['mode'];
  ivGenerator: (typeof IV_GENERATORS)[number];
  /** Set for ESSIV alone. */
  ivHash: HashName | undefined;
  /** For XTS, both keys together. */
  keyBytes: number;
}

/** `subject` is the image, for messages. */
export function parseScheme(subject: string, text: string, keyBytes: number): Scheme {
  const [, cipher, modeName, ivName = modeName === 'ecb' ? 'plain64' : '', hashName = ''] =
    /^([^-]*)-([^-]*)(?:-([^:]*)(?::(.*))?)?$/.exec(text) ?? [];
  const mode = CIPHER_MODES.find((name) => name === modeName);
  const ivGenerator = IV_GENERATORS.find((name) => name === ivName);
  const refuse = (rule: string): EngineError =>
    new EngineError(
      'ENOTSUP',
      `${subject} has the cipher ${JSON.stringify(text)}, which is not supported. ${rule}.`,
    );
  if (cipher !== 'aes' || mode === undefined || ivGenerator === undefined) {
    throw refuse(`Only AES is, in ${CIPHER_MODES.join(', ')} with the IVs ${IV_GENERATORS.join(', ')}`);
  }
  const ivHash = ivGenerator === 'essiv' ? parseHash(subject, hashName) : undefined;
  if (ivHash !== undefined && !AES_KEY_BYTES.includes(digestBytesOf(ivHash))) {
    throw refuse('ESSIV needs a hash as long as an AES key, such as sha256');
  }
  if (!AES_KEY_BYTES.includes(mode === 'xts' ? keyBytes / 2 : keyBytes)) {
    throw refuse(`It cannot have a key of ${keyBytes} bytes`);
  }
  return { mode, ivGenerator, ivHash, keyBytes };
}

/** The name without "aes-". */
export function modeNameOf({ mode, ivGenerator, ivHash }: Scheme): string {
  return `${mode}-${ivGenerator}${ivHash === undefined ? '' : `:${ivHash}`}`;
}

export function parseHash(subject: string, text: string): HashName {
  const hash = HASHES.find((name) => name === text.toLowerCase());
  if (hash !== undefined) return hash;
  throw new EngineError(
    'ENOTSUP',
    `${subject} has the hash ${JSON.stringify(text)}, which is not supported. These are: ${HASHES.join(', ')}.`,
  );
}

export function digestBytesOf(hash: HashName): number {
  return createHash(hash).digest().length;
}

export function withKey(
  { mode, ivGenerator, ivHash }: Scheme,
  key: Uint8Array,
  sectorBytes: number,
): CipherKey {
  const essivKey = new Uint8Array(ivHash === undefined ? [] : createHash(ivHash).update(key).digest());
  return { mode, key, essivKey, ivBits: ivGenerator === 'plain' ? 32 : 64, sectorBytes };
}
