// Apple's UDIF images: a trailer, which leads to a list of chunks for each partition. Numbers are big-endian.
import { EngineError } from '../../../config/errors.js';
import { CorruptImageError, type ImageFile, readU64BE } from '../../block/image-file.js';
import { Pacer } from '../../pacer.js';

const SECTOR_BYTES = 512;
const Trailer = {
  dataFork: 24,
  resourceFork: 40,
  segmentCount: 60,
  xml: 216,
  sectorCount: 492,
  bytes: 512,
} as const;
const Fork = { dataOffset: 0, dataLength: 8, headerBytes: 16, lengthBytes: 4 } as const;
const List = { firstSector: 8, dataOffset: 24, count: 200, entries: 204 } as const;
const Entry = { type: 0, sector: 8, sectorCount: 16, offset: 24, length: 32, bytes: 40 } as const;
const Limit = { metadataBytes: 32 * 1024 * 1024, chunkBytes: 16 * 1024 * 1024 } as const;

export const CHUNK_KINDS = ['zero', 'raw', 'zlib', 'bzip2'] as const;

const KIND_BY_TYPE = new Map<number, Chunk['kind']>([
  [0, 'zero'],
  [1, 'raw'],
  // Free space that was left out.
  [2, 'zero'],
  [0x80000005, 'zlib'],
  [0x80000006, 'bzip2'],
]);
const OTHER_CODECS = new Map([
  [0x80000004, 'ADC'],
  [0x80000007, 'LZFSE'],
  [0x80000008, 'LZMA'],
]);
/** A comment, and the end of a list. */
const MARKER_TYPES = [0x7ffffffe, 0xffffffff];

export interface Chunk {
  kind: (typeof CHUNK_KINDS)[number];
  start: number;
  length: number;
  hostOffset: number;
  storedBytes: number;
}

/** In order. They cover the disk, with neither gap nor overlap. */
export async function readChunks(file: ImageFile): Promise<{ chunks: Chunk[]; size: number }> {
  const trailer = await file.read(Math.max(0, file.size - Trailer.bytes), Trailer.bytes);
  if (trailer.toString('latin1', 0, 4) !== 'koly')
    throw new EngineError(
      'EINVAL',
      `${file.name} is not a dmg image, or it is truncated: it has no trailer.`,
    );
  if (trailer.readUInt32BE(Trailer.segmentCount) > 1)
    throw new EngineError(
      'ENOTSUP',
      `${file.name} is one segment of a split dmg image, which is not supported.`,
    );
  const chunks: Chunk[] = [];
  const pacer = new Pacer();
  for (const resource of await readResources(file, trailer)) {
    await pacer.pause();
    if (resource.toString('latin1', 0, 4) !== 'mish') continue;
    for (const chunk of chunksOf(file, resource, readU64BE(trailer, Trailer.dataFork))) chunks.push(chunk);
  }
  if (chunks.length === 0) throw new CorruptImageError(file, 'it lists no chunks');
  let size = 0;
  for (const { start, length } of chunks.sort((one, other) => one.start - other.start)) {
    if (start !== size)
      throw new CorruptImageError(
        file,
        `its chunks ${start < size ? 'overlap' : 'leave a gap'} at offset ${size}`,
      );
    size += length;
  }
  if (size < readU64BE(trailer, Trailer.sectorCount) * SECTOR_BYTES)
    throw new CorruptImageError(file, `it lists no chunks from offset ${size} on`);
  return { chunks, size };
}

/** Newer images keep them in a property list, and older ones in a resource fork. */
async function readResources(file: ImageFile, trailer: Buffer): Promise<Iterable<Buffer>> {
  const isXml = readU64BE(trailer, Trailer.xml + 8) > 0;
  const field = isXml ? Trailer.xml : Trailer.resourceFork;
  const [offset, length] = [readU64BE(trailer, field), readU64BE(trailer, field + 8)];
  if (offset + length > file.size)
    throw new CorruptImageError(file, 'its list of chunks lies past the end of the file');
  if (length > Limit.metadataBytes)
    throw new CorruptImageError(file, 'its list of chunks is larger than the limit of 32 MiB');
  const bytes = await file.read(offset, length);
  return isXml ? resourcesInXml(bytes) : resourcesInFork(file, bytes);
}

function* resourcesInXml(xml: Buffer): Iterable<Buffer> {
  for (const [, text] of xml.toString('latin1').matchAll(/<data>([^<]*)/g))
    yield Buffer.from(text!, 'base64');
}

function* resourcesInFork(file: ImageFile, fork: Buffer): Iterable<Buffer> {
  if (fork.length < Fork.headerBytes) return;
  const start = fork.readUInt32BE(Fork.dataOffset);
  const data = fork.subarray(start, start + fork.readUInt32BE(Fork.dataLength));
  for (let at = 0; at + Fork.lengthBytes <= data.length;) {
    const end = at + Fork.lengthBytes + data.readUInt32BE(at);
    if (end > data.length) throw new CorruptImageError(file, 'its resource fork is cut short');
    yield data.subarray(at + Fork.lengthBytes, end);
    at = end;
  }
}

function* chunksOf(file: ImageFile, list: Buffer, forkOffset: number): Iterable<Chunk> {
  const count = list.length < List.entries ? Infinity : list.readUInt32BE(List.count);
  if (List.entries + count * Entry.bytes > list.length)
    throw new CorruptImageError(file, 'a list of its chunks is cut short');
  for (let index = 0; index < count; index++) {
    const at = List.entries + index * Entry.bytes;
    const type = list.readUInt32BE(at + Entry.type);
    const length = readU64BE(list, at + Entry.sectorCount) * SECTOR_BYTES;
    if (MARKER_TYPES.includes(type) || length === 0) continue;
    yield checked(file, {
      kind: kindOf(file, type),
      start: (readU64BE(list, List.firstSector) + readU64BE(list, at + Entry.sector)) * SECTOR_BYTES,
      length,
      hostOffset: forkOffset + readU64BE(list, List.dataOffset) + readU64BE(list, at + Entry.offset),
      storedBytes: readU64BE(list, at + Entry.length),
    });
  }
}

function kindOf(file: ImageFile, type: number): Chunk['kind'] {
  const kind = KIND_BY_TYPE.get(type);
  if (kind !== undefined) return kind;
  throw new EngineError(
    'ENOTSUP',
    `${file.name} is compressed with ${OTHER_CODECS.get(type) ?? `the unknown method 0x${type.toString(16)}`}. ` +
      'Only zlib and bzip2 are supported. On macOS, "hdiutil convert -format UDZO" makes a zlib image.',
  );
}

function checked(file: ImageFile, chunk: Chunk): Chunk {
  const { kind, start, length, hostOffset, storedBytes } = chunk;
  const refuse = (problem: string): never => {
    throw new CorruptImageError(file, `its chunk for offset ${start} ${problem}`);
  };
  if (!Number.isSafeInteger(start + length)) refuse('lies beyond the limit of 2^53 - 1 bytes');
  if (kind === 'zero') return chunk;
  if (hostOffset + storedBytes > file.size) refuse('lies past the end of the file');
  if (storedBytes < (kind === 'raw' ? length : 1)) refuse('is too short');
  if (kind !== 'raw' && Math.max(length, storedBytes) > Limit.chunkBytes)
    refuse('is larger than the limit of 16 MiB');
  return chunk;
}
