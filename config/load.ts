import { realpath, stat } from 'node:fs/promises';
import { dirname } from 'node:path';
import { isNull } from './coerce-scalar.js';
import { Coercer } from './coerce.js';
import { checkBlockdev, checkExport, checkNames } from './cross-check.js';
import { emptyMap, expandDottedKeys, inputError, readValue, type Input, type Origin } from './input.js';
import { expandSwitches, readKeyval } from './keyval.js';
import { Place } from './place.js';
import {
  engineConfig,
  type EngineConfig,
  type ResolvedConfig,
  type Section,
  SECTIONS,
} from './schemas/engine.js';
import { readTextFile } from './text-file.js';

/** The flags that add an entry to a list, with the key that a first word without `=` sets. */
const LIST_FLAGS = {
  object: { section: 'objects', impliedKey: 'qom-type' },
  blockdev: { section: 'blockdevs', impliedKey: 'driver' },
  export: { section: 'exports', impliedKey: 'type' },
  chardev: { section: 'chardevs', impliedKey: 'backend' },
  monitor: { section: 'monitors', impliedKey: 'chardev' },
  trace: { section: 'trace', impliedKey: 'enable' },
} as const;
const VALUE_FLAGS = ['statistics', 'iothreads', 'pidfile'] as const;

const FLAGS_WITH_SWITCHES = ['chardev', 'monitor'];

/** Command-line flags as typed. Lists add to the configuration's, and single values replace its own. */
export type ConfigFlags = Partial<
  Record<keyof typeof LIST_FLAGS, string[]> & Record<(typeof VALUE_FLAGS)[number] | 'metrics', string>
> & { nbdServer?: string; allowRemoteBacking?: boolean };

/**
 * Checks a configuration, given as an object or the path of a YAML file, and opens nothing that it names. The
 * result has its defaults filled in and its paths absolute, and loading it again changes nothing.
 */
export async function loadConfig(
  source: EngineConfig | string,
  flags: ConfigFlags = {},
  flagOrder: readonly string[] = [],
): Promise<ResolvedConfig> {
  const root = typeof source === 'string' ? await readFile(source) : readValue(source, originHere(''));
  const input = await addFlags(root, flags);
  const place = new Place(input.origin, 'the configuration');
  const coercer = new Coercer(false);
  const config = coercer.parse(engineConfig, input, place);
  config.blockdevs.forEach((options, index) => {
    checkBlockdev(options, place.descend(input, ['blockdevs', index]));
  });
  config.exports.forEach((options, index) => {
    checkExport(options, place.descend(input, ['exports', index]));
  });
  const nbdIndex = config.exports.findIndex(({ type }) => type === 'nbd');
  if (nbdIndex >= 0 && config['nbd-server'] === undefined) {
    throw place
      .descend(input, ['exports', nbdIndex])
      .error('needs an NBD server. Add --nbd-server, or "nbd-server:".');
  }
  checkNames(coercer.mentions);
  // With a file, flags join its sections, so that either may refer to what the other defines.
  return typeof source === 'string' ? config : withOrder(config, flagOrder);
}

/** Records the order of the flags, where it is not the usual one. */
function withOrder(config: ResolvedConfig, flags: readonly string[]): ResolvedConfig {
  const order = flags.flatMap((flag) =>
    SECTIONS.filter((section) => section === flag || section === `${flag}s`),
  );
  const rank = (section: Section): number => SECTIONS.indexOf(section);
  const isUsual = order.every((section, index) => index === 0 || rank(order[index - 1]!) <= rank(section));
  return isUsual ? config : { ...config, order };
}

function originHere(label: string): Origin {
  return { label, directory: process.cwd() };
}

async function readFile(path: string): Promise<Input> {
  // The YAML library is loaded only when needed, to keep start-up short.
  const [text, { readYaml }] = await Promise.all([readTextFile(path), import('./yaml.js')]);
  // A pipe or a descriptor has no folder of its own.
  const hasFolder = !/^\/(?:dev\/(?:stdin$|fd\/)|proc\/)/.test(path) && (await stat(path)).isFile();
  return readYaml(text, {
    label: path,
    directory: hasFolder ? await realpath(dirname(path)) : process.cwd(),
  });
}

async function addFlags(input: Input, flags: ConfigFlags): Promise<Input> {
  const map = isNull(input) ? emptyMap(input.origin) : input;
  if (map.kind !== 'map') return map;
  const root = expandDottedKeys(map);
  for (const [flag, { section, impliedKey }] of Object.entries(LIST_FLAGS)) {
    for (const text of flags[flag as keyof typeof LIST_FLAGS] ?? []) {
      const item = await readFlag(flag, text, impliedKey);
      const { origin } = item;
      const list = root.entries.get(section)?.value;
      if (list?.kind === 'list') list.items.push(item);
      else if (list && !isNull(list)) throw inputError(list.origin, `${section} must be a list`);
      else root.entries.set(section, { keyOrigin: origin, value: { kind: 'list', origin, items: [item] } });
    }
  }
  if (flags.nbdServer !== undefined) {
    const value = await readFlag('nbd-server', flags.nbdServer, 'addr.type');
    root.entries.set('nbd-server', { keyOrigin: value.origin, value });
  }
  for (const flag of VALUE_FLAGS) {
    const origin = originHere(`--${flag}`);
    const value = flags[flag];
    if (value !== undefined) root.entries.set(flag, { keyOrigin: origin, value: readValue(value, origin) });
  }
  if (flags.allowRemoteBacking === true) {
    const origin = originHere('--allow-remote-backing');
    root.entries.set('allow-remote-backing', { keyOrigin: origin, value: readValue(true, origin) });
  }
  if (flags.metrics !== undefined) {
    const value = await readFlag('metrics', flags.metrics, 'port');
    root.entries.set('metrics', { keyOrigin: value.origin, value });
  }
  return root;
}

async function readFlag(flag: string, text: string, impliedKey: string): Promise<Input> {
  // The text stays out of the label: it may hold a secret.
  const origin = originHere(`--${flag}`);
  if (!text.trimStart().startsWith('{')) {
    return readKeyval(FLAGS_WITH_SWITCHES.includes(flag) ? expandSwitches(text) : text, impliedKey, origin);
  }
  return (await import('./yaml.js')).readJson(text, origin);
}
