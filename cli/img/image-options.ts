// qemu-img's -o options.
import { EngineError } from '../../config/errors.js';
import { readKeyval } from '../../config/keyval.js';
import { parseBoolean, parseSize } from '../../config/scalars.js';
import { suggest } from '../../config/suggest.js';
import { CIPHER_MODES, CIPHERS, DERIVATIONS, HASHES, IV_GENERATORS } from '../../engine/crypto/options.js';
import {
  type CreateOptions,
  FORMAT_NAMES,
  type FormatName,
  isFormatName,
} from '../../engine/formats/catalog.js';

/** Each format takes some of these. */
export type ImageOptions = { [Field in FieldOf<AnyOptions>]?: ValueOf<AnyOptions, Field> };

type AnyOptions = CreateOptions[FormatName];
type FieldOf<Options> = Options extends unknown ? keyof Options : never;
type ValueOf<Options, Field> = Options extends unknown ? Options[Field & keyof Options] : never;

interface Value {
  form: string;
  parse(text: string): unknown;
}

const size: Value = {
  form: 'a size',
  parse: (text) => (Number.isSafeInteger(parseSize(text)) ? parseSize(text) : undefined),
};
const toggle: Value = { form: 'on or off', parse: parseBoolean };
const name: Value = { form: 'a name', parse: (text) => text || undefined };

function oneOf(...words: string[]): Value {
  return { form: words.join(', '), parse: (text) => words.find((word) => word === text) };
}

const VERSIONS = new Map(Object.entries({ '0.10': 2, v2: 2, '1.1': 3, v3: 3 }));

const milliseconds: Value = {
  form: 'milliseconds',
  parse: (text) => (/^\d{1,9}$/.test(text) ? Number(text) : undefined),
};

function luksOptions(prefix: string): Record<string, [field: keyof ImageOptions, value: Value]> {
  return {
    [`${prefix}key-secret`]: ['keySecret', { ...name, form: 'the id of a secret' }],
    [`${prefix}cipher-alg`]: ['cipher', oneOf(...CIPHERS)],
    [`${prefix}cipher-mode`]: ['cipherMode', oneOf(...CIPHER_MODES)],
    [`${prefix}ivgen-alg`]: ['ivGenerator', oneOf(...IV_GENERATORS)],
    [`${prefix}ivgen-hash-alg`]: ['ivHash', oneOf(...HASHES)],
    [`${prefix}hash-alg`]: ['hash', oneOf(...HASHES.filter((hash) => hash !== 'md5'))],
    [`${prefix}iter-time`]: ['iterationMs', milliseconds],
  };
}

const OVERLAY_OPTIONS: Record<string, [field: keyof ImageOptions, value: Value]> = {
  size: ['size', size],
  backing_file: ['backingName', name],
  backing_fmt: ['backingFormat', name],
};

const OPTIONS: Record<FormatName, Record<string, [field: keyof ImageOptions, value: Value]>> = {
  raw: { size: ['size', size], preallocation: ['preallocation', oneOf('off', 'falloc', 'full')] },
  qcow2: {
    size: ['size', size],
    compat: ['version', { form: '0.10 or 1.1', parse: (text) => VERSIONS.get(text) }],
    cluster_size: ['clusterBytes', size],
    refcount_bits: ['refcountBits', { ...size, form: 'a power of two up to 64' }],
    lazy_refcounts: ['lazyRefcounts', toggle],
    extended_l2: ['extendedL2', toggle],
    compression_type: ['compression', oneOf('zlib', 'zstd')],
    backing_file: ['backingName', name],
    backing_fmt: ['backingFormat', name],
    data_file: ['dataFileName', name],
    data_file_raw: ['dataFileRaw', toggle],
    preallocation: ['preallocation', oneOf('off', 'metadata', 'falloc', 'full')],
    'encrypt.format': ['encryption', oneOf('luks')],
    ...luksOptions('encrypt.'),
  },
  luks: {
    size: ['size', size],
    preallocation: ['preallocation', oneOf('off', 'falloc', 'full')],
    ...luksOptions(''),
    version: ['luksVersion', { form: '1 or 2', parse: (text) => [1, 2].find((one) => String(one) === text) }],
    pbkdf: ['derivation', oneOf(...DERIVATIONS)],
    'pbkdf-memory': ['derivationMemoryBytes', size],
    'sector-size': ['sectorBytes', size],
  },
  vmdk: {
    ...OVERLAY_OPTIONS,
    subformat: [
      'subformat',
      oneOf(
        'monolithicSparse',
        'monolithicFlat',
        'twoGbMaxExtentSparse',
        'twoGbMaxExtentFlat',
        'streamOptimized',
      ),
    ],
    adapter_type: ['adapterType', oneOf('ide', 'lsilogic', 'buslogic', 'legacyESX')],
    hwversion: ['hardwareVersion', { ...name, form: 'a number' }],
    compat6: ['compat6', toggle],
    toolsversion: ['toolsVersion', { ...name, form: 'a number' }],
    zeroed_grain: ['zeroedGrain', toggle],
  },
  qed: {
    ...OVERLAY_OPTIONS,
    cluster_size: ['clusterBytes', size],
    table_size: ['tableClusters', { ...size, form: 'a power of two up to 16' }],
  },
  qcow: OVERLAY_OPTIONS,
  parallels: { size: ['size', size], cluster_size: ['clusterBytes', size] },
  ova: {},
  bochs: {},
  cloop: {},
  dmg: {},
  vdi: { size: ['size', size], static: ['static', toggle] },
  vhdx: {
    size: ['size', size],
    subformat: ['subformat', oneOf('dynamic', 'fixed')],
    block_size: ['blockBytes', size],
    log_size: ['logBytes', size],
    block_state_zero: ['blockStateZero', toggle],
    logical_sector_size: ['sectorBytes', { ...size, form: '512 or 4096' }],
  },
  vpc: {
    size: ['size', size],
    subformat: ['subformat', oneOf('dynamic', 'fixed')],
    force_size: ['forceSize', toggle],
  },
};

const UNSUPPORTED = /^(?:encrypt|nocow$|extent_size_hint$)/;

export interface NewImageFlags {
  options?: string[];
  backing?: string;
  backingFormat?: string;
  quiet?: boolean;
}

export function requireFormat(format: string): FormatName {
  if (isFormatName(format)) return format;
  throw new EngineError(
    'ENOTSUP',
    `Cannot write the format "${format}". The formats are ${FORMAT_NAMES.join(', ')}.`,
  );
}

/** The list that `-o help` asks for, if it does. */
export function optionHelp(format: FormatName, { options = [] }: NewImageFlags): string | undefined {
  if (!options.includes('help') && !options.includes('?')) return undefined;
  const lines = Object.entries(OPTIONS[format]).map(([key, [, { form }]]) => `  ${key.padEnd(24)}${form}`);
  return [`Options of ${format}:`, ...lines].join('\n');
}

export function parseImageOptions(format: FormatName, flags: NewImageFlags): ImageOptions {
  const texts = new Map<string, string>();
  for (const text of flags.options ?? []) {
    for (const [key, { value }] of readKeyval(text, 'size', { label: '-o', directory: process.cwd() })
      .entries) {
      if (value.kind === 'scalar') texts.set(key, String(value.value));
    }
  }
  if (flags.backing !== undefined) texts.set('backing_file', flags.backing);
  if (flags.backingFormat !== undefined) texts.set('backing_fmt', flags.backingFormat);
  const options: ImageOptions = Object.fromEntries(
    [...texts].map(([key, text]) => parseOne(format, key === 'force-size' ? 'force_size' : key, text)),
  );
  if (options.backingName !== undefined && options.backingFormat === undefined) {
    throw new EngineError('EINVAL', 'A backing file needs its format. Give it with -F, such as -F qcow2.');
  }
  return options;
}

function parseOne(format: FormatName, key: string, text: string): [string, unknown] {
  const known = OPTIONS[format];
  if (!Object.hasOwn(known, key)) {
    if (UNSUPPORTED.test(key)) throw new EngineError('ENOTSUP', `The option "${key}" is not supported yet.`);
    throw new EngineError(
      'EINVAL',
      `A ${format} image has no option "${key}".${suggest(key, Object.keys(known))}`,
    );
  }
  const [field, value] = known[key]!;
  const parsed = value.parse(text);
  if (parsed === undefined)
    throw new EngineError('EINVAL', `${key} cannot be "${text}". It takes ${value.form}.`);
  return [field, parsed];
}

/** The options as `key=value` words. */
export function formatImageOptions(format: FormatName, options: ImageOptions): string {
  const words = Object.entries(OPTIONS[format]).flatMap(([key, [field]]) => {
    const value =
      field === 'version' ? [...VERSIONS].find(([, is]) => is === options.version)?.[0] : options[field];
    return value === undefined
      ? []
      : [`${key}=${typeof value === 'boolean' ? (value ? 'on' : 'off') : String(value)}`];
  });
  return words.join(' ');
}
