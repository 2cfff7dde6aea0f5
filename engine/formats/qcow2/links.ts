import { CorruptImageError, type ImageFile } from '../../block/image-file.js';
import type { ImageLink } from '../../block/image-format.js';
import { ExtensionType, findExtension, type Header, Incompatible, readHeader } from './header.js';

export function backingFormatOf(header: Header): string | undefined {
  return findExtension(header, ExtensionType.backingFormat)?.toString() || undefined;
}

export function dataFileNameOf(header: Header): string | undefined {
  return findExtension(header, ExtensionType.dataFile)?.toString() || undefined;
}

export function hasDataFile(header: Header): boolean {
  return (header.incompatible & Incompatible.dataFile) !== 0n;
}

export async function qcow2Links(file: ImageFile): Promise<ImageLink[]> {
  const header = await readHeader(file);
  const links: ImageLink[] = [];
  const dataFileName = hasDataFile(header) ? dataFileNameOf(header) : undefined;
  if (dataFileName !== undefined) links.push({ role: 'data-file', name: dataFileName, holds: 'bytes' });
  if (header.backingName !== undefined) {
    links.push({
      role: 'backing',
      name: header.backingName,
      holds: 'image',
      format: backingFormatOf(header),
    });
  }
  if (links.some(({ name }) => name.includes('\0'))) {
    throw new CorruptImageError(file, 'a file name in its header holds a zero byte');
  }
  return links;
}
