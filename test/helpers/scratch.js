import {
  chmodSync,
  mkdirSync,
  mkdtempSync,
  readFileSync,
  rmSync,
  truncateSync,
  writeFileSync,
} from 'node:fs';
import { tmpdir } from 'node:os';
import { basename, join } from 'node:path';
import { parseMountTable } from '../../dist/engine/exports/fuse/mount-table.js';
import { attempt, run } from './process.js';

export const KIB = 1024;
export const MIB = 1024 * KIB;
export const GIB = 1024 * MIB;

/** The mount points at or under `folder`. */
export function mountsUnder(folder, pid = 'self') {
  const paths = parseMountTable(readFileSync(`/proc/${pid}/mountinfo`, 'utf8')).map(({ path }) => path);
  return paths.filter((path) => path === folder || path.startsWith(`${folder}/`));
}

/** A folder that is unmounted and removed when the test ends. */
export function scratch(t) {
  const folder = mkdtempSync(join(tmpdir(), 'block-engine-'));
  chmodSync(folder, 0o755);
  t.teardown(async () => {
    for (const path of mountsUnder(folder).reverse()) await attempt('umount', ['-c', '-f', '-l', path]);
    rmSync(folder, { recursive: true, force: true });
  });
  return {
    folder,
    path: (name) => join(folder, name),
    /** Creates a file from its contents, or as a hole of the given size. */
    file(name, contents = 0) {
      const path = join(folder, name);
      writeFileSync(path, typeof contents === 'number' ? '' : contents);
      if (typeof contents === 'number') truncateSync(path, contents);
      return path;
    },
    /** Creates a folder that holds only `bytes`. */
    async smallFolder(name, bytes) {
      const path = join(folder, name);
      mkdirSync(path);
      await run('mount', ['-t', 'tmpfs', '-o', `size=${bytes}`, 'tmpfs', path]);
      return path;
    },
  };
}

/** A block device over `file`, detached when the test ends. */
export async function loopDevice(t, file, ...flags) {
  const device = (await run('losetup', ['--find', '--show', ...flags, file])).trim();
  t.teardown(() => attempt('losetup', ['--detach', device]));
  return device;
}

/** How many flushes a block device has served. */
export function flushCount(device) {
  return Number(
    readFileSync(`/sys/block/${basename(device)}/stat`, 'utf8')
      .trim()
      .split(/ +/)[15],
  );
}
