// The JSON part of a LUKS2 header.
import { EngineError } from '../../../config/errors.js';
import { IV_UNIT_BYTES } from '../../aio/sector-cipher.js';
import { CorruptImageError, type ImageFile } from '../../block/image-file.js';
import { type HashName, SECTOR_SIZES } from '../options.js';
import { modeNameOf, parseHash, parseScheme } from '../scheme.js';
import {
  areaBytesFor,
  type Derivation,
  type Keyslot,
  materialBytesFor,
  type Pbkdf2,
  SECTOR_BYTES,
  STRIPES,
  type Volume,
} from './volume.js';

const MAX_KEYSLOTS = 32;
const Priority = { ignored: 0, normal: 1 } as const;
/** For salts and digests. A short digest would accept a wrong key. */
const BINARY_BYTES = { least: 16, most: 64 } as const;
const Argon2Limit = { lanes: 255, kibibytesPerLane: 8 } as const;

/** A place in untrusted JSON. Reading a value of the wrong kind names the place. */
class Json {
  constructor(
    readonly file: ImageFile,
    private readonly value: unknown,
    private readonly path: string[] = [],
  ) {}

  get exists(): boolean {
    return this.value !== undefined;
  }

  get keys(): string[] {
    return this.value instanceof Object ? Object.keys(this.value) : [];
  }

  get items(): Json[] {
    return this.keys.map((key) => this.at(key));
  }

  get text(): string {
    return typeof this.value === 'string' ? this.value : this.refuse();
  }

  get hash(): HashName {
    return parseHash(this.file.name, this.text);
  }

  get bytes(): Uint8Array {
    const bytes = new Uint8Array(Buffer.from(this.text, 'base64'));
    return bytes.length >= BINARY_BYTES.least && bytes.length <= BINARY_BYTES.most ? bytes : this.refuse();
  }

  at(key: string): Json {
    const isThere = this.value instanceof Object && Object.hasOwn(this.value, key);
    const value = isThere ? (this.value as Record<string, unknown>)[key] : undefined;
    return new Json(this.file, value, [...this.path, key]);
  }

  /** Numbers of 64 bits are written as strings. */
  integer(least = 0, most = Number.MAX_SAFE_INTEGER, unit = 1): number {
    const value =
      typeof this.value === 'string' && /^\d+$/.test(this.value) ? Number(this.value) : this.value;
    return typeof value === 'number' && value >= least && value <= most && value % unit === 0
      ? value
      : this.refuse();
  }

  /** Refuses a `type` that is none of `known`. */
  type<Name extends string>(...known: Name[]): Name {
    const { text } = this.at('type');
    return known.find((name) => name === text) ?? this.unsupported(`the type ${JSON.stringify(text)}`);
  }

  refuse(): never {
    throw new CorruptImageError(this.file, `its LUKS2 metadata has no valid ${this.place}`);
  }

  unsupported(what: string): never {
    throw new EngineError(
      'ENOTSUP',
      `${this.file.name} has ${what} in ${this.place}, which is not supported.`,
    );
  }

  private get place(): string {
    return JSON.stringify(this.path.join('.'));
  }
}

/** `areaOffset` is where the two copies of the header end. */
export function decodeMetadata(
  file: ImageFile,
  value: unknown,
  areaOffset: number,
): Omit<Volume, 'version' | 'uuid'> {
  const root = new Json(file, value);
  refuseRequirements(root.at('config').at('requirements').at('mandatory'));
  const [segmentId, ...others] = root.at('segments').keys;
  if (segmentId === undefined) return root.at('segments').refuse();
  if (others.length > 0) root.at('segments').unsupported('several segments');
  const segment = root.at('segments').at(segmentId);
  segment.type('crypt');
  if (segment.at('integrity').exists) segment.unsupported('integrity protection');
  const digest =
    root
      .at('digests')
      .items.find((item) => item.at('segments').items.some(({ text }) => text === segmentId)) ??
    root.at('digests').refuse();
  digest.type('pbkdf2');
  const headerBytes = areaOffset + root.at('config').at('keyslots_size').integer();
  const slots = usableSlots(root.at('keyslots'), digest.at('keyslots'));
  const keyBytes = slots[0]![1].at('key_size').integer();
  const sectorBytes = segment.at('sector_size').integer();
  if (!SECTOR_SIZES.includes(sectorBytes)) segment.at('sector_size').refuse();
  const size = segment.at('size');
  return {
    scheme: parseScheme(file.name, segment.at('encryption').text, keyBytes),
    sectorBytes,
    payloadOffset: segment.at('offset').integer(0, undefined, SECTOR_BYTES),
    payloadBytes: size.text === 'dynamic' ? undefined : size.integer(0, undefined, sectorBytes),
    firstPosition: segment.at('iv_tweak').integer(0, 2 ** 40) * IV_UNIT_BYTES,
    headerBytes,
    digest: { derivation: decodePbkdf2(digest), value: digest.at('digest').bytes },
    keyslots: slots.map(([index, slot]) => {
      slot.at('key_size').integer(keyBytes, keyBytes);
      const offset = slot
        .at('area')
        .at('offset')
        .integer(areaOffset, headerBytes - materialBytesFor(keyBytes));
      return { index, offset, ...decodeKeyslot(slot) };
    }),
  };
}

function refuseRequirements(mandatory: Json): void {
  const name = mandatory.items[0]?.text;
  if (name === undefined) return;
  if (!name.includes('reencrypt')) mandatory.unsupported(JSON.stringify(name));
  throw new EngineError(
    'ENOTSUP',
    `${mandatory.file.name} is partly re-encrypted. Finish that first, with "cryptsetup reencrypt".`,
  );
}

/** Highest priority first, and at least one. */
function usableSlots(keyslots: Json, ids: Json): [index: number, slot: Json][] {
  const priorityOf = (slot: Json): number =>
    slot.at('priority').exists ? slot.at('priority').integer() : Priority.normal;
  const slots = [...new Set(ids.items.map((id) => id.integer(0, MAX_KEYSLOTS - 1)))]
    .map((index): [number, Json] => [index, keyslots.at(String(index))])
    .filter(([, slot]) => priorityOf(slot) !== Priority.ignored)
    .sort(([, one], [, other]) => priorityOf(other) - priorityOf(one));
  if (slots.length > 0) return slots;
  throw new EngineError('EINVAL', `${keyslots.file.name} has no key slot in use, so no passphrase opens it.`);
}

function decodeKeyslot(slot: Json): Omit<Keyslot, 'index' | 'offset'> {
  const [area, splitter] = [slot.at('area'), slot.at('af')];
  slot.type('luks2');
  area.type('raw');
  splitter.type('luks1');
  splitter.at('stripes').integer(STRIPES, STRIPES);
  return {
    derivation: decodeDerivation(slot.at('kdf')),
    scheme: parseScheme(slot.file.name, area.at('encryption').text, area.at('key_size').integer()),
    stripeHash: splitter.at('hash').hash,
  };
}

function decodeDerivation(kdf: Json): Derivation {
  const type = kdf.type('pbkdf2', 'argon2i', 'argon2id');
  if (type === 'pbkdf2') return decodePbkdf2(kdf);
  const lanes = kdf.at('cpus').integer(1, Argon2Limit.lanes);
  const memoryKibibytes = kdf.at('memory').integer(lanes * Argon2Limit.kibibytesPerLane);
  return { type, iterations: kdf.at('time').integer(1), memoryKibibytes, lanes, salt: kdf.at('salt').bytes };
}

function decodePbkdf2(json: Json): Pbkdf2 {
  const iterations = json.at('iterations').integer(1);
  return { type: 'pbkdf2', hash: json.at('hash').hash, iterations, salt: json.at('salt').bytes };
}

export function encodeMetadata(volume: Volume, jsonBytes: number, keyslotsBytes: number): object {
  const { scheme, digest, keyslots } = volume;
  const encodeKeyslot = ({ derivation, offset, scheme: areaScheme, stripeHash }: Keyslot): object => ({
    type: 'luks2',
    key_size: scheme.keyBytes,
    af: { type: 'luks1', stripes: STRIPES, hash: stripeHash },
    area: {
      type: 'raw',
      offset: String(offset),
      size: String(areaBytesFor(scheme.keyBytes)),
      encryption: `aes-${modeNameOf(areaScheme)}`,
      key_size: areaScheme.keyBytes,
    },
    kdf: encodeDerivation(derivation),
  });
  const segment = {
    type: 'crypt',
    offset: String(volume.payloadOffset),
    size: 'dynamic',
    iv_tweak: '0',
    encryption: `aes-${modeNameOf(scheme)}`,
    sector_size: volume.sectorBytes,
  };
  const users = { keyslots: keyslots.map(({ index }) => String(index)), segments: ['0'] };
  return {
    keyslots: Object.fromEntries(keyslots.map((slot) => [slot.index, encodeKeyslot(slot)])),
    tokens: {},
    segments: { 0: segment },
    digests: { 0: { ...encodeDerivation(digest.derivation), ...users, digest: base64(digest.value) } },
    config: { json_size: String(jsonBytes), keyslots_size: String(keyslotsBytes) },
  };
}

function encodeDerivation(derivation: Derivation): object {
  const { type, iterations } = derivation;
  const salt = base64(derivation.salt);
  return derivation.type === 'pbkdf2'
    ? { type, hash: derivation.hash, iterations, salt }
    : { type, time: iterations, memory: derivation.memoryKibibytes, cpus: derivation.lanes, salt };
}

function base64(bytes: Uint8Array): string {
  return Buffer.from(bytes).toString('base64');
}
