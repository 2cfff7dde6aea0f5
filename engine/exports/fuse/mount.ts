import { randomBytes } from 'node:crypto';
import { closeSync, constants, openSync } from 'node:fs';
import { EngineError, hasCode } from '../../../config/errors.js';
import { check, native } from '../../../native/index.js';
import { mountAsUser, unmountAsUser, unmountAsUserNow } from './fusermount.js';
import { FILE_SYSTEM_TYPE, readVisibleMounts, SUBTYPE } from './mount-table.js';

const MountFlag = { noSetuid: 2, noDevices: 4, noAccessTime: 1024 } as const;
const UnmountFlag = { abort: 1, detach: 2, noFollow: 8 } as const;
const UNMOUNT_FLAGS = UnmountFlag.abort | UnmountFlag.detach | UnmountFlag.noFollow;

export interface Mount {
  /** The connection. It does not block. */
  readonly fd: number;
  readonly allowOther: boolean;
  /** Unique, so that the mount table tells ours from one that has since taken its place. */
  readonly source: string;
}

function isRoot(): boolean {
  return process.geteuid!() === 0;
}

export function openDevice(): number {
  try {
    return openSync('/dev/fuse', constants.O_RDWR | constants.O_NONBLOCK);
  } catch (cause) {
    const { code, message } = EngineError.from(cause, 'Cannot open /dev/fuse');
    throw new EngineError(
      code,
      `${message}. Load the fuse module; in a container, add "--device /dev/fuse".`,
    );
  }
}

/** Mounts a FUSE file on `path`. Requests wait until the caller has answered INIT. */
export async function mount(path: string, allowOther: 'on' | 'off' | 'auto'): Promise<Mount> {
  const source = `${SUBTYPE}-${randomBytes(4).toString('hex')}`;
  const options = ['default_permissions', ...(allowOther === 'off' ? [] : ['allow_other'])];
  try {
    const fd = isRoot()
      ? mountAsRoot(path, source, options)
      : await mountAsUser(path, [
          `fsname=${source}`,
          `subtype=${SUBTYPE}`,
          'nosuid',
          'nodev',
          'noatime',
          ...options,
        ]);
    native.setNonBlocking(fd, 1);
    return { fd, source, allowOther: allowOther !== 'off' };
  } catch (error) {
    if (allowOther === 'auto' && hasCode(error, 'EPERM')) return mount(path, 'off');
    throw EngineError.from(error, `Cannot mount ${path}`);
  }
}

/** Removes the mount wherever it is now, if it is still there. */
export async function unmount(mounted: Mount): Promise<void> {
  const path = locate(mounted);
  if (path === undefined) return;
  try {
    await unmountPath(path);
  } catch (error) {
    // Somebody else may have been quicker.
    if (locate(mounted) !== undefined) throw error;
  }
}

/** For a process that is exiting, and can neither wait nor report. */
export function unmountNow(mounted: Mount): void {
  const path = locate(mounted);
  if (path === undefined) return;
  if (isRoot()) native.unmountFileSystem(path, UNMOUNT_FLAGS);
  else unmountAsUserNow(path);
}

/** Does not wait for clients. As root it also ends their connection. */
export async function unmountPath(path: string): Promise<void> {
  if (!isRoot()) return unmountAsUser(path);
  check(native.unmountFileSystem(path, UNMOUNT_FLAGS), `Cannot unmount ${path}`);
}

function locate({ source }: Mount): string | undefined {
  return readVisibleMounts().find((entry) => entry.source === source)?.path;
}

function mountAsRoot(path: string, source: string, options: string[]): number {
  const fd = openDevice();
  const identity = [`user_id=${process.getuid!()}`, `group_id=${process.getgid!()}`];
  const data = [`fd=${fd}`, `rootmode=${constants.S_IFREG.toString(8)}`, ...identity, ...options].join(',');
  const flags = MountFlag.noSetuid | MountFlag.noDevices | MountFlag.noAccessTime;
  const outcome = native.mountFileSystem(source, path, FILE_SYSTEM_TYPE, flags, data);
  if (outcome === 0) return fd;
  closeSync(fd);
  const { code, message } = EngineError.fromErrno(outcome, 'the kernel refused');
  throw new EngineError(
    code,
    code === 'EPERM' ? `${message}. In a container, add "--cap-add SYS_ADMIN".` : message,
  );
}
