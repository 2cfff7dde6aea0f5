import { readFileSync } from 'node:fs';
import { availableParallelism, cpus, loadavg, release, totalmem } from 'node:os';
import { run } from './child.js';
import { mountTable } from './mounts.js';

export interface Machine {
  cpuModel: string;
  usableCpus: number;
  memoryBytes: number;
  kernel: string;
  scratchFileSystem: string;
  loadAverageAtStart: number;
}

export function describeMachine(scratchFolder: string): Machine {
  const [nearestMount] = [...mountTable()]
    .filter(([mountpoint]) => mountpoint === '/' || scratchFolder.startsWith(`${mountpoint}/`))
    .sort(([first], [second]) => second.length - first.length);
  return {
    cpuModel: cpus()[0]?.model ?? 'unknown',
    usableCpus: availableParallelism(),
    memoryBytes: totalmem(),
    kernel: release(),
    scratchFileSystem: nearestMount?.[1] ?? 'unknown',
    loadAverageAtStart: loadavg()[0]!,
  };
}

const programs = ['fio', 'qemu-storage-daemon', 'qemu-img'];

/** The version of each program involved, or null for one that does not run. */
export async function findVersions(): Promise<Record<string, string | null>> {
  const manifest = readFileSync(new URL('../../../package.json', import.meta.url), 'utf8');
  const versions = await Promise.all(
    programs.map(async (program) => {
      const output = await run(program, ['--version'], { timeoutMs: 10_000 }).catch(() => '');
      return [program, /\d+(\.\d+)+/.exec(output)?.[0] ?? null] as const;
    }),
  );
  return {
    engine: (JSON.parse(manifest) as { version: string }).version,
    node: process.versions.node,
    ...Object.fromEntries(versions),
  };
}
