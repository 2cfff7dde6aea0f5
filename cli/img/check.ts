import { followLink, TOP, withDetected } from '../../actors/images/naming.js';
import { tasksOf } from '../../actors/images/tasks.js';
import type { CheckReport, RepairMode } from '../../engine/block/image-format.js';
import { loadFormatTools } from '../../engine/formats/catalog.js';
import { print, printable, writeStderr } from '../output.js';
import { type ReadFlags, readOptions, Session } from './session.js';

const ExitCode = { clean: 0, corrupt: 2, leaked: 3, notCheckable: 63 } as const;

interface CheckFlags extends ReadFlags {
  repair?: RepairMode;
  quiet?: boolean;
}

export async function check(argument: string, flags: CheckFlags): Promise<void> {
  const options = { ...readOptions(flags), 'read-only': flags.repair === undefined };
  const { filename, format, report } = await Session.run(flags, async (session) => {
    const { filename, format: named } = await session.locate(argument, flags);
    const { file, format } = await session.openAlone(filename, named, options);
    const links = (await loadFormatTools(format)).checksOtherFiles
      ? await tasksOf(file).call('links', format, file.spec.id)
      : [];
    const lineage = named === undefined ? withDetected(TOP, filename, format) : TOP;
    const otherIds: Record<string, number> = {};
    for (const link of links.filter(({ holds }) => holds === 'bytes')) {
      const { path } = await followLink(filename, link, lineage, session.nodes);
      otherIds[link.role] = (await session.openFile(path, options)).spec.id;
    }
    return {
      filename,
      format,
      report: await tasksOf(file).call('check', format, file.spec.id, flags.repair, otherIds),
    };
  });
  if (report === undefined) {
    writeStderr(
      `engine: ${printable(filename)} is a ${format} image, and that format has nothing to check.\n`,
    );
    process.exitCode = ExitCode.notCheckable;
    return;
  }
  for (const finding of report.findings) writeStderr(`${printable(finding)}\n`);
  if (!flags.quiet) print(flags.output === 'json' ? asJson(filename, format, report) : asText(report));
  process.exitCode =
    report.corruptions > 0 ? ExitCode.corrupt : report.leaks > 0 ? ExitCode.leaked : ExitCode.clean;
}

function asJson(filename: string, format: string, report: CheckReport): string {
  const counts = Object.entries({
    'image-end-offset': report.imageEndOffset,
    corruptions: report.corruptions,
    leaks: report.leaks,
    'corruptions-fixed': report.corruptionsFixed,
    'leaks-fixed': report.leaksFixed,
    'total-clusters': report.totalClusters,
    'allocated-clusters': report.allocatedClusters,
    'fragmented-clusters': report.fragmentedClusters,
    'compressed-clusters': report.compressedClusters,
  }).filter(([, count]) => count > 0);
  // A check that cannot be completed ends the command instead.
  return JSON.stringify({ filename, format, 'check-errors': 0, ...Object.fromEntries(counts) }, undefined, 4);
}

/** Scripts match these lines, so they are worded as qemu-img prints them. */
function asText(report: CheckReport): string {
  const { corruptions, leaks, corruptionsFixed, leaksFixed, allocatedClusters, totalClusters } = report;
  const lines: string[] = [];
  if (corruptionsFixed + leaksFixed > 0) {
    lines.push(
      'The following inconsistencies were found and repaired:\n',
      `    ${leaksFixed} leaked clusters`,
      `    ${corruptionsFixed} corruptions\n`,
      'Double checking the fixed image now...',
    );
  }
  if (corruptions + leaks === 0) lines.push('No errors were found on the image.');
  if (corruptions > 0) {
    lines.push(
      `\n${corruptions} errors were found on the image.`,
      'Data may be corrupted, or further writes to the image may corrupt it.',
    );
  }
  if (leaks > 0) {
    lines.push(
      `\n${leaks} leaked clusters were found on the image.`,
      'This means waste of disk space, but no harm to data.',
    );
  }
  if (allocatedClusters > 0 && totalClusters > 0) {
    lines.push(
      `${allocatedClusters}/${totalClusters} = ${percent(allocatedClusters, totalClusters)} allocated, ` +
        `${percent(report.fragmentedClusters, allocatedClusters)} fragmented, ` +
        `${percent(report.compressedClusters, allocatedClusters)} compressed clusters`,
    );
  }
  return [...lines, `Image end offset: ${report.imageEndOffset}`].join('\n');
}

const TWO_DECIMALS = new Intl.NumberFormat('en', {
  minimumFractionDigits: 2,
  maximumFractionDigits: 2,
  useGrouping: false,
  roundingMode: 'halfEven',
});

function percent(part: number, whole: number): string {
  return `${TWO_DECIMALS.format((100 * part) / whole)}%`;
}
