// The text that lists a VMDK disk's extents and names its parent.
import { EngineError } from '../../../config/errors.js';
import { CorruptImageError, type ImageFile } from '../../block/image-file.js';
import { SECTOR_BYTES } from '../header-fields.js';

export const MAX_DESCRIPTOR_BYTES = 1024 * 1024;
export const MAX_EXTENTS = 4096;
export const NO_PARENT = 0xffffffff;

const EXTENT_TYPES = ['FLAT', 'VMFS', 'ZERO', 'SPARSE', 'VMFSSPARSE'] as const;

export interface ExtentLine {
  type: (typeof EXTENT_TYPES)[number];
  writable: boolean;
  size: number;
  /** Empty for `ZERO`. */
  name: string;
  /** Where a flat extent starts in its file. */
  offset: number;
}

export interface Descriptor {
  createType: string;
  /** Changes whenever the disk's contents do, so that its children can tell. */
  cid: number;
  /** Where the digits of `cid` lie in the file. */
  cidField: { offset: number; length: number } | undefined;
  parentCid: number;
  parentName: string | undefined;
  extents: ExtentLine[];
}

export function isSparse({ type }: ExtentLine): boolean {
  return type === 'SPARSE' || type === 'VMFSSPARSE';
}

/** Undefined if the room holds no text. */
export async function readDescriptor(
  file: ImageFile,
  offset: number,
  length: number,
): Promise<Descriptor | undefined> {
  const room = await file.read(offset, Math.min(length, MAX_DESCRIPTOR_BYTES + 1));
  const bytes = room.includes(0) ? room.subarray(0, room.indexOf(0)) : room;
  if (bytes.length === 0) return undefined;
  const raw = bytes.toString('latin1');
  if (!/^[ \t]*createType[ \t]*=/im.test(raw))
    throw new EngineError(
      'EINVAL',
      `${file.name} is not a vmdk image, or its descriptor is damaged: it has no createType.`,
    );
  if (bytes.length > MAX_DESCRIPTOR_BYTES)
    throw new CorruptImageError(file, 'its descriptor is longer than 1 MiB');
  const { values, extents } = parseLines(file, decode(file, bytes, raw));
  if (values.has('encryption.keysafe') || values.has('encryption.data'))
    throw new EngineError(
      'ENOTSUP',
      `${file.name} is encrypted by VMware, which is not supported. Decrypt it there.`,
    );
  const cidMatch = /^([ \t]*CID[ \t]*=[ \t]*"?)([0-9a-f]{1,8})/im.exec(raw);
  return {
    createType: values.get('createtype') ?? '',
    cid: parseCid(file, values.get('cid')),
    cidField: cidMatch
      ? { offset: offset + cidMatch.index + cidMatch[1]!.length, length: cidMatch[2]!.length }
      : undefined,
    parentCid: parseCid(file, values.get('parentcid')),
    parentName: values.get('parentfilenamehint') || undefined,
    extents,
  };
}

/** Old descriptors do not name their code page. What is not UTF-8 is then taken for Western Windows. */
function decode(file: ImageFile, bytes: Buffer, raw: string): string {
  const named = /^[ \t]*\.?encoding[ \t]*=[ \t]*"?([\w-]{1,40})/im.exec(raw)?.[1];
  for (const encoding of [named ?? 'utf-8', 'windows-1252']) {
    try {
      // Without `stream`, some releases of Node take windows-1252 for Latin-1.
      return new TextDecoder(encoding.replace(/^(windows-949).*/i, '$1'), { fatal: true }).decode(bytes, {
        stream: true,
      });
    } catch {
      continue;
    }
  }
  throw new CorruptImageError(file, 'its descriptor is not text');
}

function parseLines(file: ImageFile, text: string): { values: Map<string, string>; extents: ExtentLine[] } {
  const values = new Map<string, string>();
  const extents: ExtentLine[] = [];
  for (const line of text.split(/[\r\n]/).map((untrimmed) => untrimmed.trim())) {
    const equals = line.indexOf('=');
    if (line === '' || line.startsWith('#')) continue;
    // A line that is not understood might be an extent, and skipping it would shift all that follow.
    if (equals < 0 || line.slice(0, equals).includes('"')) extents.push(parseExtent(file, line));
    else
      values.set(
        line.slice(0, equals).trim().toLowerCase(),
        line
          .slice(equals + 1)
          .trim()
          .replace(/^"(.*)"$/, '$1'),
      );
    if (extents.length > MAX_EXTENTS)
      throw new EngineError(
        'ENOTSUP',
        `${file.name} has more than ${MAX_EXTENTS} extents, which is the limit.`,
      );
  }
  if (extents.length === 0) throw new CorruptImageError(file, 'its descriptor lists no extents');
  return { values, extents };
}

function parseExtent(file: ImageFile, line: string): ExtentLine {
  const match = /^(RW|RDONLY|NOACCESS)\s+(\d{1,13})\s+(\w+)(?:\s+"([^"]+)"(?:\s+(\d{1,13}))?)?(?:\s|$)/i.exec(
    line,
  );
  const [, access = '', sectors, word = '', name = '', startSector = 0] = match ?? [];
  const type = EXTENT_TYPES.find((known) => known === word.toUpperCase());
  if (match === null || (name === '') !== (type === 'ZERO'))
    throw new CorruptImageError(
      file,
      `its descriptor has the invalid line ${JSON.stringify(line.slice(0, 80))}`,
    );
  if (type === undefined || access.toUpperCase() === 'NOACCESS') {
    const kind = type === undefined ? word.slice(0, 20) : access;
    throw new EngineError('ENOTSUP', `${file.name} has a ${kind} extent, which is not supported.`);
  }
  const [size, offset] = [Number(sectors) * SECTOR_BYTES, Number(startSector) * SECTOR_BYTES];
  return { type, writable: access.toUpperCase() === 'RW', size, name, offset };
}

function parseCid(file: ImageFile, text: string | undefined): number {
  if (text === undefined) return NO_PARENT;
  if (/^[0-9a-f]{1,8}$/i.test(text)) return parseInt(text, 16);
  throw new CorruptImageError(
    file,
    `its descriptor has the invalid content ID ${JSON.stringify(text.slice(0, 20))}`,
  );
}

export function formatCid(cid: number, digits = 8): string {
  return cid.toString(16).padStart(digits, '0');
}
