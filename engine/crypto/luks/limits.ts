// How much work a header may demand before a passphrase is known to be right.
import { digestBytesOf } from '../scheme.js';
import type { Derivation } from './volume.js';

const KIBIBYTES_PER_GIB = 1024 * 1024;

/** The most that cryptsetup allows. */
export const MAX_ARGON2_KIBIBYTES = 4 * KIBIBYTES_PER_GIB;
/** Either takes a minute or a few. They hold for all the slots that one opening tries, together. */
const Budget = { pbkdf2Iterations: 250_000_000, argon2Kibibytes: 256 * KIBIBYTES_PER_GIB } as const;

export const LIMITS_IN_WORDS =
  '250 million PBKDF2 iterations or 256 GiB of Argon2 passes in all, and 4 GiB of memory';

/** The part of the budget that deriving `outputBytes` takes. */
export function costOf(derivation: Derivation, outputBytes: number): number {
  if (derivation.type === 'pbkdf2') {
    const blocks = Math.ceil(outputBytes / digestBytesOf(derivation.hash));
    return (derivation.iterations * blocks) / Budget.pbkdf2Iterations;
  }
  const { iterations, memoryKibibytes } = derivation;
  return memoryKibibytes > MAX_ARGON2_KIBIBYTES
    ? Infinity
    : (iterations * memoryKibibytes) / Budget.argon2Kibibytes;
}
