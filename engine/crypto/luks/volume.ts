// What the two versions of LUKS have in common.
import { alignUp } from '../../block/offsets.js';
import type { HashName } from '../options.js';
import type { Scheme } from '../scheme.js';

export const MAGIC = 'LUKS\xba\xbe';
export const VERSION_OFFSET = 6;
/** Key material is always encrypted in sectors of this size. */
export const SECTOR_BYTES = 512;
/** A key is spread over this many times its size, so that losing any part destroys it. */
export const STRIPES = 4000;
export const SALT_BYTES = 32;
export const AREA_ALIGNMENT_BYTES = 4096;

export interface Pbkdf2 {
  type: 'pbkdf2';
  hash: HashName;
  iterations: number;
  salt: Uint8Array;
}

export interface Argon2 {
  type: 'argon2i' | 'argon2id';
  iterations: number;
  memoryKibibytes: number;
  lanes: number;
  salt: Uint8Array;
}

export type Derivation = Pbkdf2 | Argon2;

/** One passphrase's copy of the volume key. */
export interface Keyslot {
  index: number;
  derivation: Derivation;
  /** Where the key material lies, from the start of the header. */
  offset: number;
  /** Encrypts the key material. */
  scheme: Scheme;
  stripeHash: HashName;
}

/** Shows whether a candidate is the volume key. */
export interface KeyDigest {
  derivation: Pbkdf2;
  value: Uint8Array;
}

export interface Volume {
  version: 1 | 2;
  uuid: string;
  scheme: Scheme;
  sectorBytes: number;
  payloadOffset: number;
  /** Undefined if the payload runs to the end of the file. */
  payloadBytes: number | undefined;
  /** The position, for the IVs, of the payload's first byte. */
  firstPosition: number;
  /** The header and all key material end here. */
  headerBytes: number;
  digest: KeyDigest;
  /** The active ones, in the order in which to try them. */
  keyslots: Keyslot[];
}

export function materialBytesFor(keyBytes: number): number {
  return alignUp(keyBytes * STRIPES, SECTOR_BYTES);
}

export function areaBytesFor(keyBytes: number): number {
  return alignUp(keyBytes * STRIPES, AREA_ALIGNMENT_BYTES);
}

/** A field that is padded with zeroes. */
export function readText(bytes: Buffer, [offset, length]: readonly [number, number]): string {
  return bytes.toString('latin1', offset, offset + length).split('\0', 1)[0]!;
}

/** In memory of its own: sending a view to another thread takes along all that it lies in. */
export function readBytes(bytes: Buffer, [offset, length]: readonly [number, number]): Uint8Array {
  return new Uint8Array(bytes.subarray(offset, offset + length));
}
