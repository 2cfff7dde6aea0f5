import { closeSync, constants, existsSync, fstatSync, ftruncateSync, openSync } from 'node:fs';
import { readSync, renameSync, statSync, unlinkSync, writeSync } from 'node:fs';
import { constants as osConstants } from 'node:os';
import { EngineError, hasCode } from '../config/errors.js';
import { native } from '../native/index.js';

const MAX_ATTEMPTS = 100;
const MAX_PID_FILE_BYTES = 32;

/**
 * A locked file that holds the process id. The lock conflicts with qemu-storage-daemon's.
 *
 * Scripts take the file's appearance to mean "ready", yet a second daemon must be refused before the first is ready.
 * So a new file is locked under the name `PATH.starting`, and renamed by `publish()`.
 */
export class PidFile {
  private constructor(
    private readonly path: string,
    private currentPath: string,
    private fd: number | undefined,
  ) {}

  /** Takes the lock, or throws `EBUSY`. A file that a dead daemon left is emptied and reused. */
  static acquire(path: string): PidFile {
    try {
      for (let attempt = 0; attempt < MAX_ATTEMPTS; attempt++) {
        const staged = !existsSync(path);
        const lockedPath = staged ? `${path}.starting` : path;
        const fd = openLocked(lockedPath, staged);
        if (fd === undefined) continue;
        const file = new PidFile(path, lockedPath, fd);
        if (!staged || !existsSync(path)) return file;
        file.release();
      }
      throw new EngineError('EBUSY', 'another process keeps replacing it');
    } catch (error) {
      throw EngineError.from(error, `Cannot use the pid file ${path}`);
    }
  }

  /** Writes this process's id. Call it once everything serves. */
  publish(): void {
    try {
      if (this.fd === undefined) throw new EngineError('EBADF', 'it was released');
      writeSync(this.fd, `${process.pid}\n`, 0);
      if (this.currentPath === this.path) return;
      if (existsSync(this.path)) throw new EngineError('EBUSY', 'another process has created it meanwhile');
      renameSync(this.currentPath, this.path);
      this.currentPath = this.path;
    } catch (error) {
      throw EngineError.from(error, `Cannot write the pid file ${this.path}`);
    }
  }

  /** Removes the file and unlocks it. It never throws, and a second call does nothing. */
  release(): void {
    const { fd } = this;
    if (fd === undefined) return;
    this.fd = undefined;
    try {
      // Emptied first, so that no stale id is left where the folder does not allow removal.
      ftruncateSync(fd);
      if (isSameFile(fd, this.currentPath)) unlinkSync(this.currentPath);
    } catch {
      // An unlocked file stops nobody.
    } finally {
      closeSync(fd);
    }
  }
}

/** Returns an empty, locked file, or undefined if its last owner removed it in the meantime. */
function openLocked(path: string, create: boolean): number | undefined {
  let fd: number;
  try {
    fd = openSync(path, constants.O_RDWR | (create ? constants.O_CREAT | constants.O_NOFOLLOW : 0), 0o644);
  } catch (error) {
    if (!create && hasCode(error, 'ENOENT')) return undefined;
    throw error;
  }
  let keep = false;
  try {
    lock(fd);
    if (!isSameFile(fd, path)) return undefined;
    ftruncateSync(fd);
    keep = true;
    return fd;
  } finally {
    if (!keep) closeSync(fd);
  }
}

function lock(fd: number): void {
  const pid = readPid(fd);
  const result = native.lockRange(fd, 'write', 0, 0);
  if (result === -osConstants.errno.EAGAIN) {
    const holder = pid === '' ? 'a process that is starting' : `process ${pid}`;
    throw new EngineError('EBUSY', `it is locked by ${holder}. Stop that process, or choose another file.`);
  }
  if (result < 0) throw EngineError.fromErrno(result, 'locking failed');
}

/** Refuses anything but a pid file, so that a slip on the command line cannot truncate an image. */
function readPid(fd: number): string {
  const stats = fstatSync(fd);
  if (!stats.isFile()) throw new EngineError('EINVAL', 'it is not a regular file');
  const bytes = Buffer.alloc(MAX_PID_FILE_BYTES);
  const text = bytes.toString('latin1', 0, readSync(fd, bytes, 0, bytes.length, 0)).trim();
  if (stats.size <= MAX_PID_FILE_BYTES && /^\d*$/.test(text)) return text;
  throw new EngineError(
    'EEXIST',
    'it holds something other than a process id. Remove it, or choose another.',
  );
}

function isSameFile(fd: number, path: string): boolean {
  const opened = fstatSync(fd, { bigint: true });
  const named = statSync(path, { bigint: true, throwIfNoEntry: false });
  return opened.dev === named?.dev && opened.ino === named.ino;
}
