// FAT's directory entries, with long names.
import { EngineError } from '../../../config/errors.js';
import type { Item } from './scan.js';

export const SLOT_BYTES = 32;
const MAX_SLOTS = 65536;
const Field = {
  attributes: 11,
  created: 14,
  accessedDate: 18,
  clusterHigh: 20,
  modified: 22,
  clusterLow: 26,
  size: 28,
} as const;
const Attribute = { readOnly: 1, label: 8, longName: 0x0f, folder: 0x10, archive: 0x20 } as const;
const Long = {
  last: 0x40,
  checksum: 13,
  places: [1, 3, 5, 7, 9, 14, 16, 18, 20, 22, 24, 28, 30],
  maxLength: 255,
} as const;
const Short = { stemLength: 8, length: 11, foreign: /[^A-Z0-9!#$%&'()@^_`{}~-]/g } as const;
const [FIRST_YEAR, LAST_YEAR] = [1980, 2107];

export interface Entry {
  item: Item;
  /** Padded to 8 and 3 characters, without the dot. */
  shortName: string;
  /** Empty where the short name says it all. */
  longName: string;
}

/** Names that FAT cannot hold, or cannot tell apart, are changed as little as will do. */
export function nameEntries(folder: Item): Entry[] {
  const [longNames, shortNames] = [new UniqueNames(), new UniqueNames()];
  const named = folder.children!.map((item) => {
    const legal = item.name.replace(/[\p{Cc}"*:<>?\\|]|[. ]$/gu, '_');
    const [stem, ending] = split(legal);
    const name = longNames.claim(legal, (tag) =>
      tag === '' ? legal : `${stem}${tag}${ending && `.${ending}`}`.slice(-Long.maxLength),
    );
    return { item, name, exact: exactShortName(name) };
  });
  // First, so that no made-up short name is another file's real one.
  for (const { exact } of named) if (exact !== undefined) shortNames.claim(exact, () => exact);
  const entries = named.map(({ item, name, exact }) => ({
    item,
    shortName: exact ?? makeShortName(name, shortNames),
    longName: exact !== undefined && name === name.toUpperCase() ? '' : name,
  }));
  if (slotCount(entries) > MAX_SLOTS - 2)
    throw new EngineError('EFBIG', `${folder.path} has more or longer names than a FAT folder can hold.`);
  return entries;
}

class UniqueNames {
  private readonly taken = new Set<string>();
  private readonly nextNumbers = new Map<string, number>();

  /** Tries `make` with no tag and then with `~1`, `~2` and so on. Names of one `family` count on from each other. */
  claim(family: string, make: (tag: string) => string, first = 0): string {
    for (let number = this.nextNumbers.get(family.toUpperCase()) ?? first; ; number++) {
      const name = make(number === 0 ? '' : `~${number}`);
      if (this.taken.has(name.toUpperCase())) continue;
      this.taken.add(name.toUpperCase());
      this.nextNumbers.set(family.toUpperCase(), number + 1);
      return name;
    }
  }
}

function split(name: string): [stem: string, ending: string] {
  const dot = name.lastIndexOf('.');
  return dot > 0 ? [name.slice(0, dot), name.slice(dot + 1)] : [name, ''];
}

function padded(stem: string, ending: string): string {
  return (stem.padEnd(Short.stemLength) + ending).padEnd(Short.length);
}

function exactShortName(name: string): string | undefined {
  const [stem, ending] = split(name.toUpperCase());
  const fits = stem.length <= Short.stemLength && ending.length <= Short.length - Short.stemLength;
  return fits && (stem + ending).search(Short.foreign) < 0 ? padded(stem, ending) : undefined;
}

function makeShortName(name: string, names: UniqueNames): string {
  const clean = (part: string, length: number): string =>
    part.replace(/[. ]/g, '').replace(Short.foreign, '_').slice(0, length);
  const parts = split(name.toUpperCase());
  const [stem, ending] = [
    clean(parts[0], Short.stemLength - 2),
    clean(parts[1], Short.length - Short.stemLength),
  ];
  return names.claim(
    `${stem}.${ending}`,
    (tag) => padded(stem.slice(0, Short.stemLength - tag.length) + tag, ending),
    1,
  );
}

export function slotCount(entries: Entry[]): number {
  return entries.reduce((sum, { longName }) => sum + 1 + Math.ceil(longName.length / Long.places.length), 0);
}

export function encodeEntry({ item, shortName, longName }: Entry, cluster: number): Buffer {
  const slot = Buffer.alloc(SLOT_BYTES);
  slot.write(shortName.padEnd(Short.length), 'latin1');
  slot[Field.attributes] = item.children
    ? Attribute.folder
    : Attribute.archive | (item.readOnly ? Attribute.readOnly : 0);
  const stamp = timeStamp(item.modified);
  slot.writeUInt32LE(stamp, Field.created);
  slot.writeUInt32LE(stamp, Field.modified);
  slot.writeUInt16LE(stamp >>> 16, Field.accessedDate);
  slot.writeUInt16LE(cluster >>> 16, Field.clusterHigh);
  slot.writeUInt16LE(cluster & 0xffff, Field.clusterLow);
  slot.writeUInt32LE(item.size, Field.size);
  const checksum = slot
    .subarray(0, Short.length)
    .reduce((sum, byte) => (((sum >> 1) | (sum << 7)) + byte) & 0xff, 0);
  return Buffer.concat([...longSlots(longName, checksum), slot]);
}

export function encodeLabel(label: string): Buffer {
  const slot = Buffer.alloc(SLOT_BYTES);
  slot.write(label.padEnd(Short.length), 'latin1');
  slot[Field.attributes] = Attribute.label;
  return slot;
}

/** The end of the name comes first. */
function longSlots(name: string, checksum: number): Buffer[] {
  const count = Math.ceil(name.length / Long.places.length);
  return Array.from({ length: count }, (_, index) => {
    const slot = Buffer.alloc(SLOT_BYTES);
    slot[0] = (index + 1) | (index === count - 1 ? Long.last : 0);
    slot[Field.attributes] = Attribute.longName;
    slot[Long.checksum] = checksum;
    for (const [position, place] of Long.places.entries()) {
      const at = index * Long.places.length + position;
      slot.writeUInt16LE(at < name.length ? name.charCodeAt(at) : at === name.length ? 0 : 0xffff, place);
    }
    return slot;
  }).reverse();
}

/** Local time in two-second steps, and above it the date. */
function timeStamp(time: Date): number {
  const year = Math.min(LAST_YEAR, Math.max(FIRST_YEAR, time.getFullYear()));
  const date = ((year - FIRST_YEAR) << 9) | ((time.getMonth() + 1) << 5) | time.getDate();
  return ((date << 16) | (time.getHours() << 11) | (time.getMinutes() << 5) | (time.getSeconds() >> 1)) >>> 0;
}
