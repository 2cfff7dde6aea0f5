import { hasHostCluster, isCopied, pointerOffset, readL2Entry } from '../entries.js';
import { POINTER_BYTES } from '../geometry.js';
import { hasDataFile } from '../links.js';
import { type Audit, hex } from './audit.js';

/** The flag within the first byte of an entry. */
const COPIED_BIT = 0x80;

/**
 * In the active tables, an entry must have the COPIED flag exactly if its cluster's refcount is 1.
 * Those that disagree with `refcountOf` are either reported or corrected.
 */
export async function reviewCopiedFlags(
  audit: Audit,
  refcountOf: (cluster: number) => number,
  action: 'report' | 'correct',
): Promise<void> {
  const { file, header, geometry, l2Tables } = audit;
  const isSole = (offset: number): boolean => refcountOf(geometry.clusterAt(offset)) === 1;
  const review = (table: Buffer, at: number, wanted: boolean, what: string, offset: number): boolean => {
    if (isCopied(table, at) === wanted) return false;
    if (action === 'correct') table[at]! ^= COPIED_BIT;
    else audit.noteCorruption(`OFLAG_COPIED is ${wanted ? 'missing' : 'set'} for ${what} at ${hex(offset)}`);
    return action === 'correct';
  };

  if (l2Tables.size === 0 || audit.findMisplacement(header.l1Offset, header.l1EntryCount * POINTER_BYTES)) {
    return;
  }
  await audit.forEachPointer(header.l1Offset, header.l1EntryCount, (piece, at) => {
    const offset = pointerOffset(piece, at);
    return l2Tables.has(offset) && review(piece, at, isSole(offset), 'the L2 table', offset);
  });
  const isExternal = hasDataFile(header);
  for (const [offset, { guestOffset }] of l2Tables) {
    if (guestOffset === undefined) continue;
    const table = await file.read(offset, geometry.clusterBytes);
    let changed = false;
    for (let at = 0; at < table.length; at += geometry.l2EntryBytes) {
      const entry = readL2Entry(geometry, table, at);
      if (!isExternal && entry.hostOffset >= file.size) continue;
      const wanted = hasHostCluster(entry) && (isExternal || isSole(entry.hostOffset));
      if (review(table, at, wanted, 'the data cluster', entry.hostOffset)) changed = true;
    }
    if (changed) await file.write(offset, table);
    await audit.pacer.pause();
  }
}
