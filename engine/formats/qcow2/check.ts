import type { ImageFile } from '../../block/image-file.js';
import type { CheckReport, RepairMode } from '../../block/image-format.js';
import { Audit } from './check/audit.js';
import { reviewCopiedFlags } from './check/copied-flags.js';
import { StoredRefcounts } from './check/refcounts.js';
import { ReferenceScan } from './check/references.js';
import { Incompatible, readHeader, writeHeaderFields } from './header.js';

interface Examination {
  audit: Audit;
  refcounts: StoredRefcounts;
}

/**
 * Checks an image that nothing else is changing. A repair touches only refcounts and flags, never what the disk
 * reads as. An image whose mapping is damaged is left as it is: what looks leaked there may be the lost data.
 */
export async function checkQcow2(file: ImageFile, repair?: RepairMode): Promise<CheckReport> {
  const before = await examine(file);
  const found = before.audit.report;
  if (repair === undefined) return found;
  if (before.audit.damage !== undefined) {
    found.findings.push('Nothing was repaired, because more than the refcounts is damaged.');
    return found;
  }
  const { audit } = (await mend(before, repair)) ? await examine(file) : before;
  const left = audit.report;
  if (left.corruptions === 0 && left.leaks === 0) await markClean(audit);
  return {
    ...left,
    corruptionsFixed: Math.max(0, found.corruptions - left.corruptions),
    leaksFixed: Math.max(0, found.leaks - left.leaks),
    findings: found.findings,
  };
}

async function examine(file: ImageFile): Promise<Examination> {
  const audit = new Audit(file, await readHeader(file));
  await new ReferenceScan(audit).run();
  const refcounts = new StoredRefcounts(audit);
  await refcounts.compare();
  await reviewCopiedFlags(audit, (cluster) => refcounts.get(cluster), 'report');
  return { audit, refcounts };
}

/** Returns whether it did anything. */
async function mend({ audit, refcounts }: Examination, mode: RepairMode): Promise<boolean> {
  const { corruptions, leaks } = audit.report;
  if (mode === 'all' ? corruptions + leaks === 0 : leaks === 0 || !refcounts.usable) return false;
  await (refcounts.usable ? refcounts.correct(mode) : refcounts.rebuild());
  // The flags follow the refcounts, which are all right by now unless corruptions were left alone.
  if (mode === 'all' || corruptions === 0) {
    await reviewCopiedFlags(audit, (cluster) => audit.references.get(cluster), 'correct');
    await audit.file.flush();
  }
  return true;
}

async function markClean({ file, header }: Audit): Promise<void> {
  const marks = Incompatible.dirty | Incompatible.corrupt;
  if ((header.incompatible & marks) === 0n) return;
  // What was found clean may so far be only in the page cache, left there by a writer that was killed.
  await file.flush();
  await writeHeaderFields(file, { ...header, incompatible: header.incompatible & ~marks }, 'features');
  await file.flush();
}
