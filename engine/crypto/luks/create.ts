import { randomUUID } from 'node:crypto';
import { EngineError } from '../../../config/errors.js';
import type { ImageFile } from '../../block/image-file.js';
import type { ThreadPort } from '../../thread.js';
import { type LuksOptions, SECTOR_SIZES } from '../options.js';
import { digestBytesOf, parseScheme } from '../scheme.js';
import { MAX_ARGON2_KIBIBYTES } from './limits.js';
import { DIGEST_BYTES, encodeLuks1, luks1AreaOffset } from './luks1.js';
import { encodeLuks2, NewLuks2 } from './luks2.js';
import { SECTOR_BYTES, type Volume } from './volume.js';

const DEFAULT_ITERATION_MS = 2000;
const MIN_ARGON2_KIBIBYTES = 32;

type Plan = Pick<Volume, 'version' | 'scheme' | 'sectorBytes' | 'payloadOffset'>;

/** Checks the options and lays the header out, without touching anything. */
export function planVolume(options: LuksOptions): Plan {
  const {
    luksVersion: version = 1,
    cipher = 'aes-256',
    cipherMode = 'xts',
    ivGenerator = 'plain64',
  } = options;
  const { sectorBytes = SECTOR_BYTES, derivationMemoryBytes: memoryBytes, passphrase } = options;
  const derivation = derivationOf(options);
  const rules: [isBroken: boolean, message: string][] = [
    [
      passphrase === undefined,
      'An encrypted image needs a passphrase. Name a secret object with key-secret.',
    ],
    [passphrase?.length === 0, 'The passphrase is empty.'],
    [version === 1 && derivation !== 'pbkdf2', 'Argon2 needs version=2.'],
    [version === 1 && sectorBytes !== SECTOR_BYTES, 'sector-size needs version=2.'],
    [!SECTOR_SIZES.includes(sectorBytes), `sector-size must be one of ${SECTOR_SIZES.join(', ')}.`],
    [memoryBytes !== undefined && derivation === 'pbkdf2', 'pbkdf-memory goes only with Argon2.'],
    [
      memoryBytes !== undefined &&
        (memoryBytes < MIN_ARGON2_KIBIBYTES * 1024 || memoryBytes > MAX_ARGON2_KIBIBYTES * 1024),
      'pbkdf-memory must be from 32k to 4G.',
    ],
    [options.hash === 'md5', 'md5 is too weak for hash-alg.'],
  ];
  const broken = rules.find(([isBroken]) => isBroken);
  if (broken !== undefined) throw new EngineError('EINVAL', broken[1]);
  const keyBytes = (Number(cipher.slice('aes-'.length)) / 8) * (cipherMode === 'xts' ? 2 : 1);
  const name = `aes-${cipherMode}-${ivGenerator}${ivGenerator === 'essiv' ? `:${options.ivHash ?? 'sha256'}` : ''}`;
  const scheme = parseScheme('The new image', name, keyBytes);
  const payloadOffset = version === 1 ? luks1AreaOffset(keyBytes) : NewLuks2.payloadOffset;
  return { version, scheme, sectorBytes, payloadOffset };
}

/** Writes a header with a new volume key at `offset`, where the file reads as zeroes. It leaves the last flush out. */
export async function writeVolume(
  file: ImageFile,
  offset: number,
  options: LuksOptions,
  port: ThreadPort,
): Promise<void> {
  const plan = planVolume(options);
  const { version, scheme } = plan;
  const { hash = 'sha256', derivationMemoryBytes: memoryBytes } = options;
  const request = {
    passphrase: options.passphrase!,
    scheme,
    hash,
    type: derivationOf(options),
    memoryKibibytes: memoryBytes && Math.floor(memoryBytes / 1024),
    targetMs: options.iterationMs ?? DEFAULT_ITERATION_MS,
    digestBytes: version === 1 ? DIGEST_BYTES : digestBytesOf(hash),
  };
  const { derivation, material, digest } = await port.computeKey({ name: 'makeSlot', request });
  const areaOffset = version === 1 ? luks1AreaOffset(scheme.keyBytes, 0) : NewLuks2.areaOffset;
  const volume: Volume = {
    ...plan,
    uuid: randomUUID(),
    payloadBytes: undefined,
    firstPosition: 0,
    headerBytes: plan.payloadOffset,
    digest,
    keyslots: [{ index: 0, derivation, offset: areaOffset, scheme, stripeHash: hash }],
  };
  await file.write(offset + areaOffset, material);
  // The header makes it a volume, so the key must be on disk first.
  await file.flush();
  await file.write(offset, version === 1 ? encodeLuks1(volume) : encodeLuks2(volume));
}

function derivationOf({ derivation, luksVersion }: LuksOptions): NonNullable<LuksOptions['derivation']> {
  return derivation ?? (luksVersion === 2 ? 'argon2id' : 'pbkdf2');
}
