// The slow work on key slots. Tasks and their results are plain data, since they run on a thread of their own.
import { createHash, randomBytes, randomFillSync, timingSafeEqual } from 'node:crypto';
import { IoBuffer } from '../../aio/buffer.js';
import { SectorCipher } from '../../aio/sector-cipher.js';
import type { HashName } from '../options.js';
import { digestBytesOf, type Scheme, withKey } from '../scheme.js';
import { derive, tuneArgon2, tunePbkdf2 } from './derive.js';
import {
  type Derivation,
  type KeyDigest,
  type Keyslot,
  materialBytesFor,
  SALT_BYTES,
  SECTOR_BYTES,
  STRIPES,
} from './volume.js';

const ARGON2_LANES = 4;
/** The digest's part of the time that a passphrase takes. */
const DIGEST_TIME_SHARE = 1 / 16;

interface OpenSlot {
  slot: Keyslot;
  material: Uint8Array;
  passphrase: Uint8Array;
  keyBytes: number;
  digest: KeyDigest;
}

interface MakeSlot {
  passphrase: Uint8Array;
  scheme: Scheme;
  hash: HashName;
  type: Derivation['type'];
  memoryKibibytes: number | undefined;
  targetMs: number;
  digestBytes: number;
}

const tasks = {
  /** The volume key, or undefined if the passphrase is not this slot's. */
  openSlot({ slot, material, passphrase, keyBytes, digest }: OpenSlot): Uint8Array | undefined {
    transform('decrypt', slot, passphrase, material);
    const key = mergeStripes(material, keyBytes, slot.stripeHash);
    material.fill(0);
    return timingSafeEqual(derive(digest.derivation, key, digest.value.length), digest.value)
      ? key
      : undefined;
  },

  /** Draws a new volume key, and locks it with the passphrase. */
  makeSlot(request: MakeSlot): { derivation: Derivation; material: Uint8Array; digest: KeyDigest } {
    const { passphrase, scheme, hash, type, targetMs, digestBytes } = request;
    const { keyBytes } = scheme;
    const pbkdf2 = (outputBytes: number, ms: number): KeyDigest['derivation'] =>
      tunePbkdf2({ type: 'pbkdf2', hash, salt: randomBytes(SALT_BYTES) }, outputBytes, ms);
    const derivation =
      type === 'pbkdf2'
        ? pbkdf2(keyBytes, targetMs)
        : tuneArgon2(
            { type, lanes: ARGON2_LANES, salt: randomBytes(SALT_BYTES) },
            keyBytes,
            targetMs,
            request.memoryKibibytes,
          );
    // Random stripes merge into a random key, so there is no need to split one.
    const material = randomFillSync(new Uint8Array(materialBytesFor(keyBytes)));
    const key = mergeStripes(material, keyBytes, hash);
    const check = pbkdf2(digestBytes, targetMs * DIGEST_TIME_SHARE);
    const digest = { derivation: check, value: derive(check, key, digestBytes) };
    key.fill(0);
    transform('encrypt', { derivation, scheme }, passphrase, material);
    return { derivation, material, digest };
  },
};

export type KeyTaskName = keyof typeof tasks;
export type KeyResult<Name extends KeyTaskName> = ReturnType<(typeof tasks)[Name]>;

export interface KeyTask<Name extends KeyTaskName = KeyTaskName> {
  name: Name;
  request: Parameters<(typeof tasks)[Name]>[0];
}

export function runKeyTask({ name, request }: KeyTask): unknown {
  return tasks[name](request as never);
}

/** In place. */
function transform(
  direction: 'encrypt' | 'decrypt',
  { derivation, scheme }: Pick<Keyslot, 'derivation' | 'scheme'>,
  passphrase: Uint8Array,
  material: Uint8Array,
): void {
  const key = derive(derivation, passphrase, scheme.keyBytes);
  const buffer = IoBuffer.allocate(material.length);
  buffer.copyFrom(material);
  new SectorCipher(withKey(scheme, key, SECTOR_BYTES))[direction](0, buffer, buffer);
  buffer.copyTo(material);
  buffer.zero();
  key.fill(0);
}

/** LUKS's anti-forensic merge: the stripes are added up, and the sum is hashed piece by piece between them. */
function mergeStripes(material: Uint8Array, keyBytes: number, hash: HashName): Uint8Array {
  const key = new Uint8Array(keyBytes);
  const pieceBytes = digestBytesOf(hash);
  const counter = Buffer.alloc(4);
  for (let stripe = 0; stripe < STRIPES; stripe++) {
    for (let at = 0; stripe > 0 && at < keyBytes; at += pieceBytes) {
      const piece = key.subarray(at, at + pieceBytes);
      counter.writeUInt32BE(at / pieceBytes);
      piece.set(createHash(hash).update(counter).update(piece).digest().subarray(0, piece.length));
    }
    for (let at = 0; at < keyBytes; at++) key[at]! ^= material[stripe * keyBytes + at]!;
  }
  return key;
}
