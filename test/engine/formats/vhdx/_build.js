// Edits VHDX files as only Hyper-V otherwise would. The offsets come from the specification, not from the engine.
import { crc32c } from '@node-rs/crc32';
import { encodeGuid, readGuid } from '../../../../dist/engine/formats/guid.js';
import { scatter, storedBlock } from '../../../helpers/partial-blocks.js';
import { KIB, MIB } from '../../../helpers/scratch.js';

export const HEADERS = [64 * KIB, 128 * KIB];
export const REGION_TABLES = [192 * KIB, 256 * KIB];
export const LOG = MIB;
export const LOG_GUID = '11111111-2222-3333-4444-555555555555';

export const put64 = (bytes, at, value) => bytes.writeBigUInt64LE(BigInt(value), at);

function seal(bytes) {
  bytes.writeUInt32LE(crc32c(bytes.fill(0, 4, 8)), 4);
  return bytes;
}

export function reseal(bytes) {
  for (const at of HEADERS) seal(bytes.subarray(at, at + 4 * KIB));
  for (const at of REGION_TABLES) seal(bytes.subarray(at, at + 64 * KIB));
  if (bytes.toString('latin1', LOG, LOG + 4) === 'loge') seal(bytes.subarray(LOG, LOG + 8 * KIB));
  return bytes;
}

/** Both qemu-img and the engine list the table of blocks first, and the file parameters are the first item. */
export function placesIn(bytes) {
  const [table, metadata] = [32, 64].map((at) => Number(bytes.readBigUInt64LE(REGION_TABLES[0] + at)));
  return { table, metadata, parameters: metadata + bytes.readUInt32LE(metadata + 48) };
}

export function headerGuid(bytes, field) {
  const [first, second] = HEADERS.map((at) => bytes.readBigUInt64LE(at + 8));
  return readGuid(bytes, HEADERS[first > second ? 0 : 1] + { data: 32, log: 48 }[field]);
}

export function setLogGuid(bytes, guid) {
  for (const at of HEADERS) encodeGuid(guid).copy(bytes, at + 48);
  for (const at of HEADERS) seal(bytes.subarray(at, at + 4 * KIB));
}

/** Puts an entry into the ring. A change is `{ offset, data }` for one sector, or `{ offset, zeroes }`. */
export function putLogEntry(bytes, position, { sequence, tail, changes, fileBytes = bytes.length }) {
  const first = Buffer.alloc(4 * KIB);
  const sectors = changes.flatMap(({ offset, data, zeroes }, index) => {
    const descriptor = first.subarray(64 + 32 * index);
    descriptor.write(data ? 'desc' : 'zero');
    put64(descriptor, 16, offset);
    put64(descriptor, 24, sequence);
    if (!data) return (put64(descriptor, 8, zeroes), []);
    data.copy(descriptor, 4, 4092);
    data.copy(descriptor, 8, 0, 8);
    const sector = Buffer.from(data);
    sector.write('data\0\0\0\0');
    sector.writeUInt32LE(sequence, 4092);
    return [sector];
  });
  first.write('loge');
  first.writeUInt32LE(4 * KIB * (1 + sectors.length), 8);
  first.writeUInt32LE(tail, 12);
  put64(first, 16, sequence);
  first.writeUInt32LE(changes.length, 24);
  encodeGuid(LOG_GUID).copy(first, 32);
  put64(first, 48, bytes.length);
  put64(first, 56, fileBytes);
  const entry = seal(Buffer.concat([first, ...sectors]));
  const beforeEnd = entry.copy(bytes, LOG + position, 0, Math.min(entry.length, MIB - position));
  entry.copy(bytes, LOG, beforeEnd);
}

function encodeLocator(pairs) {
  const entries = Object.entries(pairs).map((pair) => pair.map((text) => Buffer.from(text, 'utf16le')));
  const head = Buffer.alloc(20 + 12 * entries.length);
  encodeGuid('b04aefb7-d19e-4a81-b789-25b8e9445913').copy(head);
  head.writeUInt16LE(entries.length, 18);
  let offset = head.length;
  for (const [index, pair] of entries.entries()) {
    for (const [half, { length }] of pair.entries()) {
      head.writeUInt32LE(offset, 20 + 12 * index + 4 * half);
      head.writeUInt16LE(length, 28 + 12 * index + 2 * half);
      offset += length;
    }
  }
  return Buffer.concat([head, ...entries.flat()]);
}

/**
 * Turns a blank image with 1 MiB blocks into a checkpoint of `parent`, and updates `model`.
 * `states` has the state of each block: 0 absent, 2 zero, 6 present, 7 partly present.
 */
export function checkpoint(blank, parent, paths, { model, random, states, sectorBytes = 512 }) {
  const bytes = Buffer.from(blank);
  const { table, metadata, parameters } = placesIn(bytes);
  const locator = encodeLocator({
    parent_linkage: `{${headerGuid(parent, 'data')}}`,
    ...paths,
  });
  bytes[parameters + 4] |= 2;
  const entry = bytes.subarray(metadata + 32 * ++bytes[metadata + 10]);
  encodeGuid('a8d35f2d-b30b-454d-abf7-d3d84834ab0c').copy(entry);
  [128 * KIB, locator.length, 4].forEach((value, index) => entry.writeUInt32LE(value, 16 + 4 * index));
  locator.copy(bytes, metadata + 128 * KIB);

  const bitmap = Buffer.alloc(MIB);
  const added = [bitmap];
  put64(bytes, table + 8 * (8 * sectorBytes), bytes.length + 6);
  for (const [block, state] of states.entries()) {
    const start = block * MIB;
    put64(bytes, table + 8 * block, state + (state < 6 ? 0 : bytes.length + added.length * MIB));
    if (state === 2) model.fill(0, start, start + MIB);
    if (state === 6)
      added.push(Buffer.from(model.fill(random.bytes(999), start, start + MIB).subarray(start, start + MIB)));
    if (state !== 7) continue;
    const present = scatter(random, model, start, MIB, sectorBytes);
    added.push(storedBlock(model, start, present, sectorBytes));
    for (const [sector, isPresent] of present.entries())
      bitmap[(start / sectorBytes + sector) >> 3] |= Number(isPresent) << (sector & 7);
  }
  return Buffer.concat([bytes, ...added]);
}
