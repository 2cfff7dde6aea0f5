// The blocks of a sound image fill the first slots of the data area, and the header counts them. A crash while
// blocks are being added leaves gaps, or a count that is too high, and other programs take either for damage.
import { checkAppended } from '../../block/appended/survey.js';
import type { ImageFile } from '../../block/image-file.js';
import type { CheckReport, RepairMode } from '../../block/image-format.js';
import { specOf } from './blocks.js';
import { Entry, ENTRY_BYTES, type Header, readHeader, writeAllocatedCount } from './header.js';

const PIECE_ENTRIES = 64 * 1024;

/** `visit` gets each block that has a slot. */
async function walk(
  file: ImageFile,
  header: Header,
  visit: (block: number, slot: number) => void,
): Promise<void> {
  const { blockCount } = header;
  for (let first = 0; first < blockCount; first += PIECE_ENTRIES) {
    const count = Math.min(PIECE_ENTRIES, blockCount - first);
    const bytes = await file.read(header.tableOffset + first * ENTRY_BYTES, count * ENTRY_BYTES);
    for (let index = 0; index < count; index++) {
      const slot = bytes.readUInt32LE(index * ENTRY_BYTES);
      if (slot < Entry.zero) visit(first + index, slot);
    }
  }
}

/** How many blocks have a slot, and what is untidy about them, if anything is. */
export async function countSlots(
  file: ImageFile,
  header: Header,
): Promise<{ used: number; problem?: string }> {
  let [used, end] = [0, 0];
  await walk(file, header, (_block, slot) => {
    used++;
    end = Math.max(end, slot + 1);
  });
  if (header.allocatedCount !== used)
    return { used, problem: `its header counts ${header.allocatedCount} blocks, and its table has ${used}` };
  return end > used ? { used, problem: 'there are gaps between its blocks' } : { used };
}

/** Moves the last blocks into the gaps, and corrects the count. The table has been checked. A crash does no harm. */
export async function tidySlots(file: ImageFile, header: Header, used: number): Promise<void> {
  const { dataOffset, slotBytes, tableOffset } = header;
  const isTaken = new Uint8Array(used);
  const strays: { block: number; slot: number }[] = [];
  await walk(file, header, (block, slot) => {
    if (slot < used) isTaken[slot] = 1;
    else strays.push({ block, slot });
  });
  let gap = -1;
  for (const stray of strays) {
    gap = isTaken.indexOf(0, gap + 1);
    await file.write(
      dataOffset + gap * slotBytes,
      await file.read(dataOffset + stray.slot * slotBytes, slotBytes),
    );
    stray.slot = gap;
  }
  await file.flush();
  const entry = Buffer.alloc(ENTRY_BYTES);
  for (const { block, slot } of strays) {
    entry.writeUInt32LE(slot);
    await file.write(tableOffset + block * ENTRY_BYTES, entry);
  }
  await file.flush();
  await writeAllocatedCount(file, used);
  await file.flush();
}

export async function checkVdi(file: ImageFile, repair: RepairMode | undefined): Promise<CheckReport> {
  const header = await readHeader(file);
  const spec = specOf(file, header);
  // The room between the table and the first slot is not a leak.
  spec.regions.push({
    name: 'the start of the data',
    offset: Math.min(header.dataOffset, file.size),
    length: 0,
  });
  const report = await checkAppended(file, spec, undefined);
  if (report.corruptions > 0) return report;
  const { used, problem } = await countSlots(file, header);
  if (problem === undefined) return repair === undefined ? report : checkAppended(file, spec, repair);
  const findings = [`ERROR ${problem}`];
  if (repair !== 'all') return { ...report, corruptions: 1, findings: [...findings, ...report.findings] };
  await tidySlots(file, header, used);
  return { ...(await checkAppended(file, spec, repair)), corruptionsFixed: 1, findings };
}
