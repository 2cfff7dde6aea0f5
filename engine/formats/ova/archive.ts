// An OVA is a tar archive: a description of a machine, and its disks.
import { EngineError } from '../../../config/errors.js';
import { CorruptImageError, type ImageFile } from '../../block/image-file.js';
import { alignUp } from '../../block/offsets.js';

const BLOCK_BYTES = 512;
const Field = {
  name: [0, 100],
  size: [124, 136],
  checksum: [148, 156],
  type: [156, 157],
  magic: [257, 262],
} as const;
const Type = { paxHeader: 'x', longName: 'L', sparse: 'S', files: ['0', '', '7'] as string[] } as const;
const MAX_HEADERS = 4096;
const MAX_EXTENSION_BYTES = 64 * 1024;

export interface Member {
  name: string;
  offset: number;
  size: number;
}

function textOf(block: Buffer, [start, end]: readonly [number, number]): string {
  return block.toString('utf8', start, end).split('\0')[0]!;
}

/** Octal, or from 8 GiB on a binary number after a byte with its top bit set. */
function sizeOf(block: Buffer): number {
  const [start, end] = Field.size;
  if (block[start] !== 0x80) return parseInt(textOf(block, Field.size), 8);
  return block.subarray(start + 1, end).reduce((sum, byte) => sum * 256 + byte, 0);
}

function isIntact(block: Buffer): boolean {
  const sum = Buffer.from(block)
    .fill(' ', ...Field.checksum)
    .reduce((total, byte) => total + byte, 0);
  return sum === parseInt(textOf(block, Field.checksum), 8);
}

/** The regular files, in order. The last may reach past the end of a truncated archive. */
export async function listMembers(file: ImageFile): Promise<Member[]> {
  const members: Member[] = [];
  let extended: { name?: string | undefined; size?: string | undefined } = {};
  for (let at = 0, count = 0; at + BLOCK_BYTES <= file.size; count++) {
    const block = await file.read(at, BLOCK_BYTES);
    if (at === 0 && textOf(block, Field.magic) !== 'ustar')
      throw new EngineError('EINVAL', `${file.name} is not an OVA, which is a tar archive.`);
    if (block.every((byte) => byte === 0)) break;
    const [offset, size, type] = [
      at + BLOCK_BYTES,
      Number(extended.size ?? sizeOf(block)),
      textOf(block, Field.type),
    ];
    if (!isIntact(block) || !Number.isSafeInteger(size) || size < 0)
      throw new CorruptImageError(file, `the archive's header at offset ${at} is damaged`);
    if (count === MAX_HEADERS)
      throw new EngineError('ENOTSUP', `${file.name} has more than ${MAX_HEADERS} members.`);
    if (type === Type.paxHeader || type === Type.longName) {
      const text = (await file.read(offset, Math.min(size, MAX_EXTENSION_BYTES))).toString();
      if (/^\d+ GNU\.sparse\./m.test(text)) throw sparseError(file);
      extended =
        type === Type.longName
          ? { name: text.split('\0')[0] }
          : { name: /^\d+ path=(.*)$/m.exec(text)?.[1], size: /^\d+ size=(\d+)$/m.exec(text)?.[1] };
    } else {
      if (type === Type.sparse) throw sparseError(file);
      if (Type.files.includes(type))
        members.push({ name: extended.name ?? textOf(block, Field.name), offset, size });
      extended = {};
    }
    at = offset + alignUp(size, BLOCK_BYTES);
  }
  return members;
}

function sparseError({ name }: ImageFile): EngineError {
  return new EngineError('ENOTSUP', `${name} was packed with tar's sparse option. Unpack it with "tar xf".`);
}
