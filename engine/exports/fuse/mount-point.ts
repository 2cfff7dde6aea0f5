import { readlink, realpath, stat, statfs } from 'node:fs/promises';
import { basename, dirname, join, resolve } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { EngineError, hasCode } from '../../../config/errors.js';
import type { Logger } from '../../../config/logger.js';
import { unmountPath } from './mount.js';
import { FILE_SYSTEM_TYPE, readVisibleMounts } from './mount-table.js';

const MAX_SYMLINKS = 40;
/** A mount that says nothing for this long has a server, though a stuck one. */
const PROBE_TIMEOUT_MS = 5000;

/** Makes `mountpoint` ready to mount on, clearing what a killed engine left there, and returns its real path. */
export async function prepareMountPoint(mountpoint: string, log: Logger): Promise<string> {
  try {
    const path = await resolveLinks(mountpoint);
    while (readVisibleMounts().some((entry) => entry.path === path && entry.type === FILE_SYSTEM_TYPE)) {
      if (!(await isDead(path)))
        throw new EngineError('EBUSY', 'an engine already serves it. Stop that one first.');
      await unmountPath(path);
      log.warn({ mountpoint: path }, 'Cleared a dead mount that an engine left behind');
    }
    if (!(await stat(path)).isFile()) throw new EngineError('EINVAL', 'it is not a regular file.');
    return path;
  } catch (cause) {
    const { code, message } = EngineError.from(cause, `Cannot mount on ${mountpoint}`);
    let hint = '';
    if (code === 'ENOENT') hint = '. Create it first, as an empty file.';
    if (code === 'ENOTCONN')
      hint = '. Another program left a dead mount there; remove it with "fusermount3 -u".';
    throw new EngineError(code, message + hint, { cause });
  }
}

/** Like realpath, but without examining the file itself, which a dead mount would refuse. */
async function resolveLinks(path: string): Promise<string> {
  for (let links = 0; links < MAX_SYMLINKS; links++) {
    const folder = await realpath(dirname(path));
    const real = join(folder, basename(path));
    const target = await readlink(real).catch(() => undefined);
    if (target === undefined) return real;
    path = resolve(folder, target);
  }
  throw new EngineError('ELOOP', 'too many levels of symbolic links.');
}

// The kernel never answers statfs from a cache.
function isDead(path: string): Promise<boolean> {
  const probe = statfs(path).then(
    () => false,
    (error: unknown) => hasCode(error, 'ENOTCONN', 'ECONNABORTED'),
  );
  return Promise.race([probe, setTimeout(PROBE_TIMEOUT_MS, false, { ref: false })]);
}
