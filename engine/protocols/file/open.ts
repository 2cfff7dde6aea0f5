import * as fs from 'node:fs';
import { promisify } from 'node:util';
import { EngineError, hasCode } from '../../../config/errors.js';
import { check, native } from '../../../native/index.js';
import { PAGE_BYTES } from '../../aio/buffer.js';
import { Whence } from '../../aio/file-io.js';
import type { DriverContext, DriverDefinition, Limits } from '../../block/driver.js';
import { createSize } from '../../block/size.js';
import { createFlushMemory } from './flusher.js';
import { deviceSectorBytes, HostDevice, isDeviceReadOnly } from './host-device.js';
import type { FileOptions, HostFile, OpenFile } from './host-file.js';
import { ImageLock } from './image-lock.js';
import { RegularFile } from './regular-file.js';

type Context = DriverContext<FileOptions>;

// Nothing here blocks the thread: the file may be on a slow server, or on a mount that this thread serves.
const open = promisify(fs.open);
const close = promisify(fs.close);
const fstat = promisify(fs.fstat);

/** ext4, XFS, Btrfs, tmpfs, F2FS and overlayfs, by the magic number that statfs gives. */
const LOCAL_FILE_SYSTEMS = [0xef53, 0x58465342, 0x9123683e, 0x01021994, 0xf2f52010, 0x794c7630];
const FUSE_FILE_SYSTEM = 0x65735546;

/** `struct statx`, in 32-bit words. */
const Statx = {
  mask: 0,
  memoryAlignment: 38,
  offsetAlignment: 39,
  words: 64,
  wantAlignment: 0x2000,
} as const;

function checkAio({ thread, options: { aio }, settings }: Context): void {
  if (aio === 'native' && !settings.direct) {
    throw new EngineError('EINVAL', 'aio=native can only be used with cache.direct=on.');
  }
  if (aio !== 'io_uring') return;
  try {
    thread.aio.requireRing();
  } catch (error) {
    throw EngineError.from(error, 'Cannot use aio=io_uring (aio=threads works everywhere)');
  }
}

async function openDescriptor(
  context: Context,
  readOnly: boolean,
): Promise<{ fd: number; readOnly: boolean }> {
  const { options, settings } = context;
  const { O_RDONLY, O_RDWR, O_DIRECT, O_NONBLOCK, O_NOCTTY } = fs.constants;
  // Without O_NONBLOCK, opening a FIFO would wait for its other end.
  const flags = (readOnly ? O_RDONLY : O_RDWR) | (settings.direct ? O_DIRECT : 0) | O_NONBLOCK | O_NOCTTY;
  try {
    return { fd: await open(options.filename, flags), readOnly };
  } catch (cause) {
    const mayBeReadable = !readOnly && hasCode(cause, 'EACCES', 'EROFS', 'EPERM');
    if (mayBeReadable && settings.autoReadOnly) return openDescriptor(context, true);
    const { code, message } = EngineError.from(cause, `Cannot open ${options.filename}`);
    let hint = '';
    if (mayBeReadable) hint = ' Open it with read-only=on, or send writes elsewhere with --snapshot.';
    if (settings.direct && code === 'EINVAL') hint = ' Its file system may not support cache.direct=on.';
    throw new EngineError(code, `${message}.${hint}`, { cause });
  }
}

function checkKind({ driver, filename }: FileOptions, status: fs.Stats): void {
  if (driver === 'file' ? status.isFile() : status.isBlockDevice()) return;
  const other = driver === 'file' ? status.isBlockDevice() && 'host_device' : status.isFile() && 'file';
  const kind = driver === 'file' ? 'a regular file' : 'a block device';
  throw new EngineError('EINVAL', `${filename} is not ${kind}.${other ? ` Use driver=${other}.` : ''}`);
}

function directLimits(fd: number, isDevice: boolean): Limits {
  const status = new Uint32Array(Statx.words);
  const known =
    native.cachedStatx(fd, Statx.wantAlignment, status) === 0 && status[Statx.mask]! & Statx.wantAlignment;
  const fallback = isDevice ? deviceSectorBytes(fd) : PAGE_BYTES;
  const field = (word: number): number => (known ? status[word]! : 0) || fallback;
  return {
    alignmentBytes: field(Statx.offsetAlignment),
    memoryAlignmentBytes: Math.min(PAGE_BYTES, field(Statx.memoryAlignment)),
  };
}

async function fileSystemOf(fd: number): Promise<number> {
  return (await fs.promises.statfs(`/proc/self/fd/${fd}`).catch(() => undefined))?.type ?? 0;
}

async function examine(
  { thread, options, settings }: Context,
  fd: number,
  readOnly: boolean,
): Promise<OpenFile> {
  const action = `Cannot examine ${options.filename}`;
  const isDevice = options.driver === 'host_device';
  checkKind(options, await fstat(fd));
  check(native.setNonBlocking(fd, 0), action);
  const sizeBytes = check(await thread.aio.pool.seek(fd, 0, Whence.end), action);
  if (!Number.isSafeInteger(sizeBytes)) {
    throw new EngineError('EFBIG', `${options.filename} is too large. The limit is 2^53 - 1 bytes.`);
  }
  const fileSystem = await fileSystemOf(fd);
  return {
    fd,
    size: createSize(sizeBytes),
    readOnly: readOnly || (isDevice && isDeviceReadOnly(fd)),
    limits: settings.direct ? directLimits(fd, isDevice) : undefined,
    cachedLocally: !settings.direct && !isDevice && LOCAL_FILE_SYSTEMS.includes(fileSystem),
    onFuse: fileSystem === FUSE_FILE_SYSTEM,
    flushMemory: createFlushMemory(),
  };
}

function attach(context: Context, shared: OpenFile): HostFile {
  return context.options.driver === 'file'
    ? new RegularFile(context, shared)
    : new HostDevice(context, shared);
}

/** The drivers `file` and `host_device`. All threads use one descriptor, which the home thread owns. */
export const file: DriverDefinition<FileOptions, OpenFile> = {
  async open(context) {
    const { options, settings } = context;
    checkAio(context);
    const { fd, readOnly } = await openDescriptor(context, settings.readOnly);
    try {
      const shared = await examine(context, fd, readOnly);
      const driver = attach(context, shared);
      const lock =
        options.locking === 'off' ? undefined : new ImageLock(fd, options.filename, settings.forceShare);
      driver.setAccess = (access) => lock?.set(access);
      driver.close = () => close(fd);
      return { driver, shared };
    } catch (error) {
      await close(fd);
      throw error;
    }
  },
  attach,
};
