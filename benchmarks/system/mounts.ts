import { readFileSync } from 'node:fs';
import { run } from './child.js';

/** The type of the file system on each mount point. It never touches one, so a wedged server cannot block it. */
export function mountTable(): Map<string, string> {
  const unescape = (field: string): string =>
    field.replace(/\\([0-7]{3})/g, (_, octal: string) => String.fromCharCode(parseInt(octal, 8)));
  const lines = readFileSync('/proc/self/mounts', 'utf8').trim().split('\n');
  return new Map(
    lines.map((line) => {
      const [, mountpoint = '', type = ''] = line.split(' ');
      return [unescape(mountpoint), type];
    }),
  );
}

/** Detaches the mount that a killed server left, if there is one. */
export async function ensureUnmounted(mountpoint: string): Promise<void> {
  if (mountTable().has(mountpoint)) await run('fusermount3', ['-u', '-z', mountpoint], { timeoutMs: 10_000 });
}
