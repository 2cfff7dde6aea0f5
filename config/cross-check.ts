import type { Mention } from './coerce.js';
import { quote } from './input.js';
import type { Place } from './place.js';
import type { BlockdevOptions } from './schemas/blockdev.js';
import type { ConfiguredExport } from './schemas/engine.js';
import { suggest } from './suggest.js';

// The checks that span several options and need no file to be opened.

export function checkBlockdev(options: BlockdevOptions, place: Place): void {
  if (options['node-name'] === undefined) throw place.error('needs the option "node-name"');
}

export function checkExport(options: ConfiguredExport, place: Place): void {
  const hasImage = options.image !== undefined;
  if (hasImage === (options['node-name'] !== undefined)) {
    throw place.error(`needs either "node-name" or "image"${hasImage ? ', not both' : ''}`);
  }
  if (!hasImage && options.format !== undefined) {
    throw place.error('has "format", which goes only with "image". A node takes its format from "driver".');
  }
  for (const key of ['cache', 'force-share', 'key-secret'] as const) {
    if (!hasImage && options[key] !== undefined) {
      throw place.error(`has "${key}", which goes only with "image". Give it to the node.`);
    }
  }
  if (options['sector-size'] !== undefined && options.partition === undefined) {
    throw place.error('has "sector-size", which goes only with "partition"');
  }
  const iothreads = [options.iothread ?? []].flat();
  if (new Set(iothreads).size < iothreads.length) throw place.error('lists an iothread twice');
}

/** Every name is defined once, and every reference finds one. `mentions` are in the order they were written. */
export function checkNames(mentions: readonly Mention[]): void {
  const definitions = new Map<string, Map<string, Mention>>();
  for (const mention of mentions.filter(({ role }) => role === 'defines')) {
    const { kind, name, place } = mention;
    const names = definitions.get(kind) ?? new Map<string, Mention>();
    const first = names.get(name)?.place;
    if (first) throw place.error(`${quote(name)} is already used by ${describePlace(first)}`);
    definitions.set(kind, names.set(name, mention));
  }
  const written = new Set<Mention>();
  for (const mention of mentions) {
    written.add(mention);
    if (mention.role === 'refers') checkReference(mention, definitions.get(mention.kind), written);
  }
}

function checkReference(
  { kind, name, place }: Mention,
  names = new Map<string, Mention>(),
  written: Set<Mention>,
): void {
  const target = names.get(name);
  if (!target) {
    const section = { node: 'a blockdev', chardev: 'a chardev' }[kind] ?? `an object of type ${kind}`;
    const hint = suggest(name, [...names.keys()]) || ` Define it with ${section}.`;
    throw place.error(`refers to the ${kind} ${quote(name)}, which is not defined.${hint}`);
  }
  // Objects come first and exports last, so order matters only from one blockdev to another.
  if (kind !== 'node' || place.path[0] !== 'blockdevs') return;
  const isAncestor = target.place.path.slice(0, -1).every((step, index) => step === place.path[index]);
  if (isAncestor) throw place.error(`refers to ${quote(name)}, which would make that node its own child`);
  if (!written.has(target)) {
    throw place.error(`refers to the node ${quote(name)}, which is defined later. Move that node up.`);
  }
}

function describePlace({ name, origin }: Place): string {
  return origin.label === '' ? name : `${name} (${origin.label})`;
}
