import { CorruptImageError, type ImageFile } from '../../block/image-file.js';
import { modeNameOf, parseHash, parseScheme } from '../scheme.js';
import {
  AREA_ALIGNMENT_BYTES,
  areaBytesFor,
  type Keyslot,
  MAGIC,
  materialBytesFor,
  readBytes,
  readText,
  SALT_BYTES,
  SECTOR_BYTES,
  STRIPES,
  VERSION_OFFSET,
  type Volume,
} from './volume.js';

export const DIGEST_BYTES = 20;
const SLOT_COUNT = 8;

/** An offset for a big-endian number of 32 bits, or an offset and a length. */
const Field = {
  cipher: [8, 32],
  mode: [40, 32],
  hash: [72, 32],
  payloadSector: 104,
  keyBytes: 108,
  digest: [112, DIGEST_BYTES],
  digestSalt: [132, SALT_BYTES],
  digestIterations: 164,
  uuid: [168, 40],
  slots: 208,
} as const;
const Slot = { state: 0, iterations: 4, salt: [8, SALT_BYTES], sector: 40, stripes: 44, bytes: 48 } as const;
const SlotState = { active: 0x00ac71f3, free: 0xdead } as const;
const HEADER_BYTES = Field.slots + SLOT_COUNT * Slot.bytes;

function slotsOf(header: Buffer): Buffer[] {
  return Array.from({ length: SLOT_COUNT }, (_, index) => header.subarray(Field.slots + index * Slot.bytes));
}

/** Where a new header puts a slot's key material. The payload takes the place of a ninth. */
export function luks1AreaOffset(keyBytes: number, index = SLOT_COUNT): number {
  return AREA_ALIGNMENT_BYTES + index * areaBytesFor(keyBytes);
}

export async function readLuks1(file: ImageFile): Promise<Volume> {
  if (file.size < HEADER_BYTES) throw new CorruptImageError(file, 'it is truncated inside its LUKS header');
  const header = await file.read(0, HEADER_BYTES);
  const cipher = `${readText(header, Field.cipher)}-${readText(header, Field.mode)}`;
  const scheme = parseScheme(file.name, cipher, header.readUInt32BE(Field.keyBytes));
  const hash = parseHash(file.name, readText(header, Field.hash));
  const pbkdf2 = (iterations: number, salt: Uint8Array): Volume['digest']['derivation'] => {
    if (iterations === 0) throw new CorruptImageError(file, 'its LUKS header has an iteration count of 0');
    return { type: 'pbkdf2', hash, iterations, salt };
  };
  const keyslots = slotsOf(header).flatMap((slot, index): Keyslot[] => {
    const state = slot.readUInt32BE(Slot.state);
    if (state === SlotState.free) return [];
    const offset = slot.readUInt32BE(Slot.sector) * SECTOR_BYTES;
    if (state !== SlotState.active || slot.readUInt32BE(Slot.stripes) !== STRIPES || offset < HEADER_BYTES) {
      throw new CorruptImageError(file, `its LUKS key slot ${index} is damaged`);
    }
    const derivation = pbkdf2(slot.readUInt32BE(Slot.iterations), readBytes(slot, Slot.salt));
    return [{ index, derivation, offset, scheme, stripeHash: hash }];
  });
  const materialBytes = materialBytesFor(scheme.keyBytes);
  // Free slots count too: a later passphrase would go there.
  const ends = slotsOf(header).map((slot) => slot.readUInt32BE(Slot.sector) * SECTOR_BYTES + materialBytes);
  return {
    version: 1,
    uuid: readText(header, Field.uuid),
    scheme,
    sectorBytes: SECTOR_BYTES,
    payloadOffset: header.readUInt32BE(Field.payloadSector) * SECTOR_BYTES,
    payloadBytes: undefined,
    firstPosition: 0,
    headerBytes: Math.max(...ends),
    digest: {
      derivation: pbkdf2(header.readUInt32BE(Field.digestIterations), readBytes(header, Field.digestSalt)),
      value: readBytes(header, Field.digest),
    },
    keyslots,
  };
}

/** All eight slots as qemu-img lists them. */
export async function describeLuks1Slots(file: ImageFile): Promise<object[]> {
  return slotsOf(await file.read(0, HEADER_BYTES)).map((slot) => {
    const active = slot.readUInt32BE(Slot.state) === SlotState.active;
    return {
      active,
      ...(active && { iters: slot.readUInt32BE(Slot.iterations) }),
      'key-offset': slot.readUInt32BE(Slot.sector) * SECTOR_BYTES,
      ...(active && { stripes: STRIPES }),
    };
  });
}

export function encodeLuks1({ scheme, digest, keyslots, payloadOffset, uuid }: Volume): Buffer {
  const header = Buffer.alloc(HEADER_BYTES);
  header.write(MAGIC, 'latin1');
  header.writeUInt16BE(1, VERSION_OFFSET);
  header.write('aes', ...Field.cipher);
  header.write(modeNameOf(scheme), ...Field.mode);
  header.write(digest.derivation.hash, ...Field.hash);
  header.writeUInt32BE(payloadOffset / SECTOR_BYTES, Field.payloadSector);
  header.writeUInt32BE(scheme.keyBytes, Field.keyBytes);
  header.set(digest.value, Field.digest[0]);
  header.set(digest.derivation.salt, Field.digestSalt[0]);
  header.writeUInt32BE(digest.derivation.iterations, Field.digestIterations);
  header.write(uuid, ...Field.uuid);
  slotsOf(header).forEach((slot, index) => {
    const derivation = keyslots.find((keyslot) => keyslot.index === index)?.derivation;
    slot.writeUInt32BE(derivation ? SlotState.active : SlotState.free, Slot.state);
    slot.writeUInt32BE(derivation?.iterations ?? 0, Slot.iterations);
    slot.set(derivation?.salt ?? [], Slot.salt[0]);
    slot.writeUInt32BE(luks1AreaOffset(scheme.keyBytes, index) / SECTOR_BYTES, Slot.sector);
    slot.writeUInt32BE(STRIPES, Slot.stripes);
  });
  return header;
}
