import { readU64BE, writeU64BE } from '../../../block/image-file.js';
import { SECTOR_BYTES } from '../geometry.js';
import { encodeHeader, ExtensionType, type Header, type HeaderExtension, HeaderField } from '../header.js';
import type { OpenImage } from '../image.js';

/** The header's extensions with one replaced, added, or without `data` removed. */
export function withExtension(header: Header, type: number, data: Buffer | undefined): HeaderExtension[] {
  const others = header.extensions.filter((extension) => extension.type !== type);
  return data === undefined ? others : [{ type, data }, ...others];
}

/**
 * Changes the header's extensions or its backing name, durably. The committer must have nothing left to write.
 * One write to the first sector makes the change, so a power cut cannot tear it. To that end, a name that does not
 * fit there is first written where the old header has nothing, and the optional names of feature bits give way.
 */
export async function rewriteHeader(image: OpenImage, changes: Partial<Header>): Promise<void> {
  const { file, header, geometry } = image;
  const next = { ...header, ...changes };
  if (encodeWithoutName(next).length > SECTOR_BYTES)
    next.extensions = withExtension(next, ExtensionType.featureNames, undefined);
  let bytes = encodeHeader(next);
  const name = Buffer.from(next.backingName ?? '');
  if (bytes.length > SECTOR_BYTES && name.length > 0) {
    const start = encodeWithoutName(next);
    const nameOffset = await findRoomForName(image, name.length, start.length);
    if (nameOffset + name.length <= geometry.clusterBytes) {
      await file.write(nameOffset, name);
      await file.flush();
      writeU64BE(start, HeaderField.backingNameOffset, nameOffset);
      start.writeUInt32BE(name.length, HeaderField.backingNameLength);
      bytes = start;
    }
  }
  await file.write(0, bytes);
  await file.flush();
  Object.assign(header, next);
}

function encodeWithoutName(header: Header): Buffer {
  return encodeHeader({ ...header, backingName: undefined });
}

async function findRoomForName({ file, header }: OpenImage, length: number, from: number): Promise<number> {
  const fields = await file.read(0, HeaderField.clusterBits);
  const oldOffset = readU64BE(fields, HeaderField.backingNameOffset);
  const oldEnd = oldOffset === 0 ? 0 : oldOffset + fields.readUInt32BE(HeaderField.backingNameLength);
  const first = Math.max(SECTOR_BYTES, from, encodeWithoutName(header).length);
  return first + length <= oldOffset ? first : Math.max(first, oldEnd);
}
