import { checkAppended } from '../../block/appended/survey.js';
import type { ImageFile } from '../../block/image-file.js';
import type { CheckReport, RepairMode } from '../../block/image-format.js';
import { isSparse } from './descriptor.js';
import { readImage } from './image.js';
import { readSparseHeader, sparseSpec } from './sparse.js';

const MAX_FINDINGS = 100;

/** Adds up the checks of all the extents. `others` has their files, by role. */
export async function checkVmdk(
  file: ImageFile,
  repair: RepairMode | undefined,
  others: Record<string, ImageFile | undefined> = {},
): Promise<CheckReport> {
  const findings: string[] = [];
  const counts = {
    corruptions: 0,
    leaks: 0,
    corruptionsFixed: 0,
    leaksFixed: 0,
    totalClusters: 0,
    allocatedClusters: 0,
    fragmentedClusters: 0,
    compressedClusters: 0,
  };
  let imageEndOffset = file.size;
  for (const extent of (await readImage(file)).extents) {
    const part = extent.role === 'file' ? file : others[extent.role ?? ''];
    if (part === undefined) continue;
    if (isSparse(extent)) {
      const report = await checkAppended(part, sparseSpec(part, await readSparseHeader(part), true), repair);
      for (const key of Object.keys(counts) as (keyof typeof counts)[]) counts[key] += report[key];
      findings.push(
        ...report.findings.map((finding) => (part === file ? finding : `${finding} (${part.name})`)),
      );
      if (part === file) imageEndOffset = report.imageEndOffset;
    } else if (extent.offset + extent.size > part.size) {
      counts.corruptions++;
      findings.push(
        `ERROR ${part.name} is truncated: it has ${part.size} bytes of ${extent.offset + extent.size}`,
      );
    }
    findings.splice(MAX_FINDINGS);
  }
  return { ...counts, imageEndOffset, findings };
}
