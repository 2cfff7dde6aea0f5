// Gives every file and folder one run of clusters.
import { EngineError } from '../../../config/errors.js';
import { firstIndexWhere } from '../../search.js';
import { encodeEntry, encodeLabel, type Entry, nameEntries, SLOT_BYTES, slotCount } from './directory.js';
import { encodeHead, FAT_COPIES, FIRST_CLUSTER, type Geometry } from './geometry.js';
import type { Item } from './scan.js';

/** A part of the disk, and where its bytes come from. */
export type Segment = { start: number; end: number } & (
  { source: 'memory'; at: number } | { source: 'fat' } | { source: 'file'; path: string; version: string }
);

export interface Volume {
  geometry: Geometry;
  /** In order. Between them are zeroes. */
  segments: Segment[];
  memory: SharedArrayBuffer;
  /** The last cluster of each run, in order. The runs leave no gaps. */
  lastClusters: Uint32Array;
}

interface Folder {
  entries: Entry[];
  parent: Item | undefined;
  slots: number;
}

/** Takes the first of the `geometries` that has room. */
export function buildVolume(root: Item, geometries: Iterable<Geometry>, label: string): Volume {
  const folders = new Map<Item, Folder>();
  const items = [root];
  const parents = new Map<Item, Item>();
  for (const item of items) {
    if (item.children === undefined) continue;
    const entries = nameEntries(item);
    // The root starts with the label, and the others with "." and "..".
    folders.set(item, {
      entries,
      parent: parents.get(item),
      slots: slotCount(entries) + (item === root ? 1 : 2),
    });
    for (const child of item.children) {
      items.push(child);
      parents.set(child, item);
    }
  }
  const bytesOf = (item: Item): number => (folders.get(item)?.slots ?? 0) * SLOT_BYTES + item.size;
  let problem = '';
  for (const geometry of geometries) {
    const { clusterBytes, clusterCount, rootSlots, fatType } = geometry;
    const runs = new Map<Item, { first: number; last: number }>();
    let next = FIRST_CLUSTER;
    for (const item of items.slice(rootSlots > 0 ? 1 : 0)) {
      const count = Math.ceil(bytesOf(item) / clusterBytes);
      if (count > 0) runs.set(item, { first: next, last: next + count - 1 });
      next += count;
    }
    const used = next - FIRST_CLUSTER;
    if (used > clusterCount)
      problem = `it needs ${used * clusterBytes} bytes, and this FAT${fatType} disk holds ${clusterCount * clusterBytes}`;
    else if (rootSlots > 0 && folders.get(root)!.slots > rootSlots)
      problem = `the top folder of this FAT${fatType} disk holds only ${rootSlots} short names`;
    else return layOut(geometry, folders, runs, encodeHead(geometry, label, used), label);
  }
  throw new EngineError(
    'ENOSPC',
    `${root.path} does not fit: ${problem}. Without fat-type and floppy, the limit is 2 TB.`,
  );
}

function layOut(
  geometry: Geometry,
  folders: Map<Item, Folder>,
  runs: Map<Item, { first: number; last: number }>,
  head: Buffer,
  label: string,
): Volume {
  const { fatOffset, fatBytes, rootOffset, dataOffset, clusterBytes } = geometry;
  const clusterOf = (item: Item): number => runs.get(item)?.first ?? 0;
  const placeOf = (item: Item): number =>
    runs.has(item) ? dataOffset + (clusterOf(item) - FIRST_CLUSTER) * clusterBytes : rootOffset;
  const slots = [...folders.values()].reduce((sum, folder) => sum + folder.slots, 0);
  const memory = new Uint8Array(new SharedArrayBuffer(head.length + slots * SLOT_BYTES));
  const segments: Segment[] = [];
  let at = 0;
  const store = (start: number, bytes: Buffer): void => {
    segments.push({ source: 'memory', start, end: start + bytes.length, at });
    memory.set(bytes, at);
    at += bytes.length;
  };
  store(0, head);
  for (let copy = 0; copy < FAT_COPIES; copy++)
    segments.push({
      source: 'fat',
      start: fatOffset + copy * fatBytes,
      end: fatOffset + (copy + 1) * fatBytes,
    });
  for (const [item, { entries, parent }] of folders) {
    const link = (shortName: string, cluster: number): Buffer =>
      encodeEntry({ item, shortName, longName: '' }, cluster);
    const first =
      parent === undefined
        ? [encodeLabel(label)]
        : [link('.', clusterOf(item)), link('..', folders.get(parent)!.parent ? clusterOf(parent) : 0)];
    store(
      placeOf(item),
      Buffer.concat([...first, ...entries.map((entry) => encodeEntry(entry, clusterOf(entry.item)))]),
    );
  }
  for (const item of runs.keys()) {
    const { path, version, size } = item;
    if (size > 0)
      segments.push({ source: 'file', start: placeOf(item), end: placeOf(item) + size, path, version });
  }
  segments.sort((one, other) => one.start - other.start);
  return {
    geometry,
    segments,
    memory: memory.buffer,
    lastClusters: Uint32Array.from(runs.values(), ({ last }) => last),
  };
}

/** A part of the FAT, which is worked out on demand because that of a large disk is itself large. */
export function fatBytesAt(
  { geometry: { fatType, media }, lastClusters }: Volume,
  offset: number,
  length: number,
): Buffer {
  const endMark = 2 ** Math.min(fatType, 28) - 1;
  // An even entry starts on a byte, even in FAT12.
  const first = 2 * Math.floor((offset * 8) / fatType / 2);
  const skip = offset - (first * fatType) / 8;
  const count = Math.ceil(((skip + length) * 8) / fatType);
  const bytes = Buffer.alloc(skip + length + 8);
  let run = firstIndexWhere(lastClusters.length, (index) => lastClusters[index]! >= first);
  for (let index = 0; index < count; index++) {
    const cluster = first + index;
    if (cluster >= FIRST_CLUSTER && run === lastClusters.length) break;
    const isLast = cluster === lastClusters[run];
    const value = cluster === 0 ? endMark - 0xff + media : cluster === 1 || isLast ? endMark : cluster + 1;
    const [at, shift] = [Math.floor((index * fatType) / 8), (index * fatType) % 8];
    bytes.writeUInt32LE(bytes[at]! | (value << shift), at);
    if (isLast) run++;
  }
  return bytes.subarray(skip, skip + length);
}
