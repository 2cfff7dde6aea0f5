import * as fs from 'node:fs';
import { getSystemErrorName, promisify } from 'node:util';
import { EngineError, hasCode } from '../../../config/errors.js';
import { check, native } from '../../../native/index.js';
import type { DriverContext } from '../../block/driver.js';
import type { FileOptions } from './host-file.js';

const fstat = promisify(fs.fstat);
const { O_RDONLY, O_RDWR, O_DIRECT, O_NONBLOCK, O_NOCTTY } = fs.constants;
const ACCESS_MODE = 3;

export interface Descriptor {
  fd: number;
  readOnly: boolean;
}

/**
 * Opens the node's file, or gives `current` back if that will do. The name is never looked up a second time: it may
 * by now lead to another file, or to our own export.
 */
export async function openDescriptor(
  context: DriverContext<FileOptions>,
  current?: number,
): Promise<Descriptor> {
  const { options, settings } = context;
  for (let { readOnly } = settings; ; readOnly = true) {
    try {
      return { fd: await openAs(context, readOnly ? O_RDONLY : O_RDWR, current), readOnly };
    } catch (cause) {
      const mayBeReadable = !readOnly && hasCode(cause, 'EACCES', 'EROFS', 'EPERM');
      if (mayBeReadable && settings.autoReadOnly) continue;
      const { code, message } = EngineError.from(cause, `Cannot open ${options.filename}`);
      let hint = '';
      if (mayBeReadable) hint = ' Open it with read-only=on, or send writes elsewhere with --snapshot.';
      if (settings.direct && code === 'EINVAL') hint = ' Its file system may not support cache.direct=on.';
      throw new EngineError(code, `${message}.${hint}`, { cause });
    }
  }
}

async function openAs(
  context: DriverContext<FileOptions>,
  mode: number,
  current: number | undefined,
): Promise<number> {
  const { options, settings, fdset } = context;
  const direct = settings.direct ? O_DIRECT : 0;
  const hasMode = (fd: number): boolean => (native.statusFlags(fd) & ACCESS_MODE) === mode;
  const setFlags = (fd: number): number => {
    check(native.setStatusFlags(fd, direct), 'cannot set its cache mode');
    return fd;
  };
  if (current !== undefined && hasMode(current)) return setFlags(current);
  if (fdset === undefined) {
    const path = current === undefined ? options.filename : `/proc/self/fd/${current}`;
    // Without O_NONBLOCK, opening a FIFO would wait for its other end.
    const fd = await context.thread.aio.pool.detachable.open(path, mode | direct | O_NONBLOCK | O_NOCTTY);
    // In the form of Node's own errors, which leaves the wording to the caller.
    if (fd < 0) throw Object.assign(new Error(), { errno: fd, code: getSystemErrorName(fd) });
    return fd;
  }
  const member = fdset.find(hasMode);
  if (member === undefined) {
    // A node that only reads does no harm with a descriptor that could write.
    if (current !== undefined && mode === O_RDONLY) return setFlags(current);
    if (fdset.length === 0) throw new EngineError('ENOENT', 'there is no such fdset. Make it with add-fd');
    throw new EngineError('EACCES', `it has no ${mode === O_RDWR ? 'read-write' : 'read-only'} descriptor`);
  }
  if (current !== undefined && (await identityOf(member)) !== (await identityOf(current))) {
    throw new EngineError('EINVAL', 'it now holds a descriptor of another file');
  }
  return check(native.duplicate(setFlags(member)), 'cannot duplicate its descriptor');
}

async function identityOf(fd: number): Promise<string> {
  const status = await fstat(fd, { bigint: true });
  return status.isBlockDevice() ? String(status.rdev) : `${status.dev}:${status.ino}`;
}
