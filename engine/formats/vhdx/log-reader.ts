// Finds the changes that the log holds and the rest of the file may lack.
import { CorruptImageError, type ImageFile } from '../../block/image-file.js';
import { NULL_GUID } from '../guid.js';
import { type Header, HEADERS_END, MIB } from './header.js';
import { claimedLength, decodeEntry, type EntryHeader, LOG_SECTOR_BYTES, type Patch } from './log-entry.js';

const MAX_REPLAY_BYTES = 32 * MIB;
const MAX_PATCH_COUNT = 16 * 1024;
/** More than all the metadata of the largest image. */
const MAX_ZEROED_BYTES = 32 * 1024 * MIB;
/** Whole entries do not overlap, so a search that reads the log this many times over is being misled. */
const MAX_PASSES = 4;

/** It can be cloned. */
export interface Replay {
  /** In order. */
  patches: Patch[];
  /** The length of the file afterwards. */
  fileBytes: number;
}

interface Found extends EntryHeader {
  position: number;
  length: number;
  /** The first of the unbroken run of entries that leads up to this one. */
  runStart?: Found;
}

/** The log is a ring. */
async function readLog(file: ImageFile, header: Header, position: number, length: number): Promise<Buffer> {
  const { logOffset, logBytes } = header;
  const first = await file.read(logOffset + position, Math.min(length, logBytes - position));
  return Buffer.concat([first, await file.read(logOffset, length - first.length)]);
}

/** The whole entries, by their position. */
async function findEntries(file: ImageFile, header: Header): Promise<Map<number, Found>> {
  const entries = new Map<number, Found>();
  let budgetBytes = MAX_PASSES * header.logBytes;
  for (let start = 0; start < header.logBytes; start += MIB) {
    const piece = await readLog(file, header, start, MIB);
    for (let at = 0; at < MIB; at += LOG_SECTOR_BYTES) {
      const length = claimedLength(piece.subarray(at), header.logGuid);
      if (length === undefined || length > header.logBytes) continue;
      if (length > MAX_REPLAY_BYTES) throw tooLong(file);
      if ((budgetBytes -= length) < 0) throw new CorruptImageError(file, 'the entries of its log overlap');
      const position = start + at;
      const entry = decodeEntry(await readLog(file, header, position, length));
      if (entry !== undefined) entries.set(position, { ...entry.header, position, length });
    }
  }
  return entries;
}

/** The newest entry whose tail leads up to it without a break, preceded by the entries from that tail on. */
function activeRun(entries: Map<number, Found>, logBytes: number): Found[] {
  const following = ({ position, length }: Found): Found | undefined =>
    entries.get((position + length) % logBytes);
  const oldestFirst = [...entries.values()].sort((a, b) => Number(a.sequence - b.sequence));
  for (const entry of oldestFirst) {
    entry.runStart ??= entry;
    const next = following(entry);
    if (next?.sequence === entry.sequence + 1n) next.runStart = entry.runStart;
  }
  for (const head of oldestFirst.reverse()) {
    const tail = entries.get(head.tail);
    if (tail === undefined || tail.runStart !== head.runStart || tail.sequence > head.sequence) continue;
    const run = [tail];
    while (run.at(-1)!.sequence < head.sequence) {
      const next = following(run.at(-1)!);
      if (next?.sequence !== run.at(-1)!.sequence + 1n) break;
      run.push(next);
    }
    if (run.at(-1) === head) return run;
  }
  return [];
}

function tooLong(file: ImageFile): CorruptImageError {
  return new CorruptImageError(
    file,
    `its log holds more than 32 MiB or ${MAX_PATCH_COUNT} changes to replay`,
  );
}

/** Undefined if the header says that the log is empty. */
export async function readReplay(file: ImageFile, header: Header): Promise<Replay | undefined> {
  if (header.logGuid === NULL_GUID) return undefined;
  const run = activeRun(await findEntries(file, header), header.logBytes);
  const head = run.at(-1);
  // QEMU marks the log as in use before it writes the first entry.
  if (head === undefined) return { patches: [], fileBytes: file.size };
  if (file.size < head.flushedBytes)
    throw new CorruptImageError(file, `it is truncated: its log says that it had ${head.flushedBytes} bytes`);
  if (run.reduce((sum, { length }) => sum + length, 0) > MAX_REPLAY_BYTES) throw tooLong(file);
  let patches: Patch[] = [];
  for (const { position, length } of run) {
    const entry = decodeEntry(await readLog(file, header, position, length));
    if (entry === undefined) throw new CorruptImageError(file, 'its log changed while it was being read');
    patches = patches.concat(entry.patches);
    if (patches.length > MAX_PATCH_COUNT) throw tooLong(file);
  }
  if (patches.reduce((sum, { length }) => sum + length, 0) > MAX_ZEROED_BYTES)
    throw new CorruptImageError(file, 'its log zeroes more than 32 GiB');
  const fileBytes = Math.max(file.size, head.fileBytes);
  const isMisplaced = ({ offset, length }: Patch): boolean =>
    offset < HEADERS_END ||
    offset + length > fileBytes ||
    (offset < header.logOffset + header.logBytes && header.logOffset < offset + length);
  if (!Number.isSafeInteger(fileBytes) || patches.some(isMisplaced))
    throw new CorruptImageError(
      file,
      'its log changes the headers, the log itself or what lies past the end',
    );
  return { patches, fileBytes };
}
