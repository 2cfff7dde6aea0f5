import { EngineError } from '../../../config/errors.js';
import type { CipherKey } from '../../aio/sector-cipher.js';
import { CorruptImageError, type ImageFile } from '../../block/image-file.js';
import type { ThreadPort } from '../../thread.js';
import { PassphraseCode } from '../passphrase.js';
import { withKey } from '../scheme.js';
import { costOf, LIMITS_IN_WORDS } from './limits.js';
import { describeLuks1Slots, readLuks1 } from './luks1.js';
import { readLuks2 } from './luks2.js';
import { MAGIC, materialBytesFor, STRIPES, VERSION_OFFSET, type Volume } from './volume.js';

const NEWLINE = 0x0a;

/** Reads and checks the header at the start of `file`. */
export async function readVolume(file: ImageFile): Promise<Volume> {
  const start = await file.read(0, VERSION_OFFSET + 2);
  const version =
    start.toString('latin1', 0, MAGIC.length) === MAGIC ? start.readUInt16BE(VERSION_OFFSET) : undefined;
  const volume = await (version === 1 ? readLuks1(file) : readLuks2(file));
  if (volume !== undefined) return volume;
  if (version === undefined) throw new EngineError('EINVAL', `${file.name} has no LUKS header.`);
  if (version === 2)
    throw new CorruptImageError(file, 'both copies of its LUKS2 header are damaged or truncated');
  throw new EngineError('ENOTSUP', `${file.name} has LUKS version ${version}. Only 1 and 2 are supported.`);
}

/** Tries the passphrase on each key slot, off this thread. */
export async function unlock(
  file: ImageFile,
  { keyslots, scheme, digest, sectorBytes }: Volume,
  passphrase: Uint8Array,
  port: ThreadPort,
): Promise<CipherKey> {
  const { keyBytes } = scheme;
  const materialBytes = materialBytesFor(keyBytes);
  let budget = 1;
  let untried: EngineError | undefined;
  for (const slot of keyslots) {
    if (slot.offset + materialBytes > file.size)
      throw new CorruptImageError(file, `it is truncated, and lacks its LUKS key slot ${slot.index}`);
    const cost =
      costOf(slot.derivation, slot.scheme.keyBytes) + costOf(digest.derivation, digest.value.length);
    const action = `Cannot try key slot ${slot.index} of ${file.name}`;
    if (cost > budget) {
      untried ??= new EngineError(
        'E2BIG',
        `${action}: it demands more than the limit of ${LIMITS_IN_WORDS}.`,
      );
      continue;
    }
    budget -= cost;
    const material = await file.read(slot.offset, materialBytes);
    try {
      const key = await port.computeKey({
        name: 'openSlot',
        request: { slot, material, passphrase, keyBytes, digest },
      });
      if (key !== undefined) return withKey(scheme, key, sectorBytes);
    } catch (error) {
      untried ??= EngineError.from(error, action);
    }
  }
  if (keyslots.length === 0)
    throw new EngineError('EINVAL', `${file.name} has no key slot in use, so no passphrase opens it.`);
  const hint = passphrase.at(-1) === NEWLINE ? ' It ends with a newline, which counts as a part of it.' : '';
  throw untried ?? new EngineError(PassphraseCode.wrong, `The passphrase is wrong for ${file.name}.${hint}`);
}

/** QMP's `QCryptoBlockInfoLUKS`, in qemu-img's order, and more for version 2. */
export async function describeVolume(file: ImageFile, volume: Volume): Promise<Record<string, unknown>> {
  const { scheme, digest, version } = volume;
  const luks2Slots = volume.keyslots.map(({ index, derivation, offset }) => ({
    id: index,
    active: true,
    pbkdf: derivation.type,
    iters: derivation.iterations,
    ...(derivation.type !== 'pbkdf2' && { memory: derivation.memoryKibibytes * 1024 }),
    'key-offset': offset,
    stripes: STRIPES,
  }));
  return {
    ...(version === 2 && { version, 'sector-size': volume.sectorBytes }),
    'ivgen-alg': scheme.ivGenerator,
    'hash-alg': digest.derivation.hash,
    'cipher-alg': `aes-${scheme.keyBytes * (scheme.mode === 'xts' ? 4 : 8)}`,
    uuid: volume.uuid,
    ...(scheme.ivHash && { 'ivgen-hash-alg': scheme.ivHash }),
    'cipher-mode': scheme.mode,
    slots: version === 1 ? await describeLuks1Slots(file) : luks2Slots,
    'payload-offset': volume.payloadOffset,
    'master-key-iters': digest.derivation.iterations,
  };
}
