import type { ImageFile } from '../block/image-file.js';

const PIECE_ENTRIES = 128 * 1024;

/** Writes a new table of any length, a piece at a time. `encode` gets zeroed bytes. */
export async function writeEntries(
  file: ImageFile,
  offset: number,
  entryCount: number,
  entryBytes: number,
  encode: (bytes: Buffer, at: number, entry: number) => void,
): Promise<void> {
  for (let first = 0; first < entryCount; first += PIECE_ENTRIES) {
    const count = Math.min(PIECE_ENTRIES, entryCount - first);
    const bytes = Buffer.alloc(count * entryBytes);
    for (let index = 0; index < count; index++) encode(bytes, index * entryBytes, first + index);
    await file.write(offset + first * entryBytes, bytes);
  }
}
