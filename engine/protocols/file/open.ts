import * as fs from 'node:fs';
import { promisify } from 'node:util';
import { EngineError } from '../../../config/errors.js';
import { check, native } from '../../../native/index.js';
import { PAGE_BYTES } from '../../aio/buffer.js';
import { Whence } from '../../aio/file-io.js';
import type { PoolCalls } from '../../aio/thread-pool.js';
import type { DriverContext, DriverDefinition, Limits } from '../../block/driver.js';
import { createSize } from '../../block/size.js';
import { isEngineMount } from '../../exports/fuse/mount-table.js';
import { type Descriptor, openDescriptor } from './descriptor.js';
import { createFlushMemory } from './flusher.js';
import { deviceSectorBytes, HostDevice, isDeviceReadOnly } from './host-device.js';
import type { FileOptions, HostFile, OpenFile } from './host-file.js';
import { ImageLock } from './image-lock.js';
import { RegularFile } from './regular-file.js';

type Context = DriverContext<FileOptions>;

/**
 * Nothing here blocks the thread: the file may be on a slow server, or on a mount that this thread serves. Nor does
 * it use libuv's pool, which the embedding program may have filled with requests that wait for this thread's restart.
 */
const callsOf = ({ thread }: Context): PoolCalls => thread.aio.pool.detachable;

async function close(context: Context, fd: number): Promise<void> {
  check(await callsOf(context).closeFile(fd), `Cannot close ${context.options.filename}`);
}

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

function checkKind({ driver, filename }: FileOptions, mode: number): void {
  const { S_IFMT, S_IFREG, S_IFBLK } = fs.constants;
  const other = { [S_IFREG]: 'file', [S_IFBLK]: 'host_device' }[mode & S_IFMT];
  if (other === driver) return;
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

/** Without one, a flush that a dying thread interrupts counts as failed. */
async function openWitness(calls: PoolCalls, fd: number): Promise<number | undefined> {
  const outcome = await calls.open(`/proc/self/fd/${fd}`, fs.constants.O_RDONLY | fs.constants.O_NONBLOCK);
  return outcome < 0 ? undefined : outcome;
}

async function examine(
  context: Context,
  { fd, readOnly }: Descriptor,
  previous?: OpenFile,
): Promise<OpenFile> {
  const { options, settings } = context;
  const calls = callsOf(context);
  const action = `Cannot examine ${options.filename}`;
  const isDevice = options.driver === 'host_device';
  checkKind(options, check(await calls.mode(fd), action));
  check(native.setNonBlocking(fd, 0), action);
  const sizeBytes = check(await calls.seek(fd, 0, Whence.end), action);
  if (!Number.isSafeInteger(sizeBytes)) {
    throw new EngineError('EFBIG', `${options.filename} is too large. The limit is 2^53 - 1 bytes.`);
  }
  const fileSystem = await calls.fileSystem(fd);
  const needsWitness = !readOnly && !settings.noFlush && fileSystem !== FUSE_FILE_SYSTEM;
  return {
    fd,
    isReleased: fd === previous?.fd ? previous.isReleased : new Uint8Array(new SharedArrayBuffer(1)),
    size: createSize(sizeBytes),
    readOnly: readOnly || (isDevice && isDeviceReadOnly(fd)),
    limits: settings.direct ? directLimits(fd, isDevice) : undefined,
    cachedLocally: !settings.direct && !isDevice && LOCAL_FILE_SYSTEMS.includes(fileSystem),
    onFuse: fileSystem === FUSE_FILE_SYSTEM,
    onEngineMount: fileSystem === FUSE_FILE_SYSTEM && isEngineMount(fd),
    // A flush that has failed stays failed.
    flushMemory: previous?.flushMemory ?? createFlushMemory(),
    lockMemory: previous?.lockMemory ?? ImageLock.createMemory(),
    witnessFd: previous?.witnessFd ?? (needsWitness ? await openWitness(calls, fd) : undefined),
  };
}

function attach(context: Context, shared: OpenFile): HostFile {
  return context.options.driver === 'file'
    ? new RegularFile(context, shared)
    : new HostDevice(context, shared);
}

async function release(
  { fd, witnessFd, lockMemory, isReleased }: OpenFile,
  closeFile: (fd: number) => Promise<void>,
): Promise<void> {
  if (Atomics.load(isReleased, 0) === 1) return;
  // An fdset may keep the open file, and with it the locks, alive.
  new ImageLock(fd, lockMemory, '', false).set({ read: false, write: false, exclusive: false });
  Atomics.store(isReleased, 0, 1);
  await Promise.all([closeFile(fd), witnessFd !== undefined && closeFile(witnessFd)]);
}

/** The instance that holds the locks and closes the descriptor. */
function own(context: Context, shared: OpenFile): { driver: HostFile; shared: OpenFile } {
  const { options, settings } = context;
  const driver = attach(context, shared);
  const lock = new ImageLock(shared.fd, shared.lockMemory, options.filename, settings.forceShare);
  if (options.locking !== 'off')
    driver.setAccess = (access) => {
      lock.set(access);
    };
  driver.close = () => release(shared, (fd) => close(context, fd));
  return { driver, shared };
}

async function openFile(
  context: Context,
  previous?: OpenFile,
): Promise<{ driver: HostFile; shared: OpenFile }> {
  checkAio(context);
  if (previous?.isReleased[0] === 1) {
    throw new EngineError(
      'EBADF',
      `An IOThread died while it was changing the descriptor of ${context.options.filename}.`,
    );
  }
  const descriptor = await openDescriptor(context, previous?.fd);
  const isNew = descriptor.fd !== previous?.fd;
  let shared: OpenFile;
  try {
    shared = await examine(context, descriptor, previous);
    if (isNew && previous !== undefined) {
      new ImageLock(descriptor.fd, shared.lockMemory, context.options.filename, false).takeOverFrom(
        previous.fd,
      );
    }
  } catch (error) {
    if (isNew) await close(context, descriptor.fd);
    throw error;
  }
  // The descriptor is gone whatever `close` says, and the flush before it has reported any lost write.
  if (isNew && previous !== undefined) {
    Atomics.store(previous.isReleased, 0, 1);
    await close(context, previous.fd).catch(() => undefined);
  }
  return own(context, shared);
}

/** The drivers `file` and `host_device`. All threads use one descriptor, which the home thread owns. */
export const file: DriverDefinition<FileOptions, OpenFile> = {
  open: openFile,
  reopen: openFile,
  attach,
  abandon: (shared) => release(shared, promisify(fs.close)),
};
