import { createRequire } from 'node:module';
import { EngineError } from '../config/errors.js';

/** A system call's value, or its errno negated. */
export type Outcome = number;

/** What a pool thread can do, with the meaning of its three arguments. */
export const PoolCall = {
  /** address, length, offset */
  read: 0,
  /** address, length, offset */
  write: 1,
  dataSync: 2,
  /** mode, offset, length */
  allocate: 3,
  /** size */
  truncate: 4,
  /** offset, whence */
  seek: 5,
  allocatedBytes: 6,
  /** request, address */
  control: 7,
  /** address of the path, its length with the NUL, flags */
  open: 8,
  close: 9,
  mode: 10,
  fileSystem: 11,
  /** Added to any but `control`: the calling thread may end before the call does. */
  detachable: 256,
} as const;

/** The addon. It checks nothing: whatever takes an address or a handle is for `engine/aio/` alone. */
interface Native {
  pageSize(): number;
  addressOf(bytes: Uint8Array): number;
  /** Copies as many bytes as both have. */
  copyBytes(target: Uint8Array, source: Uint8Array): void;
  copyMemory(target: number, source: number, length: number): void;
  zeroMemory(address: number, length: number): void;
  isZero(address: number, length: number): 0 | 1;
  releasePages(address: number, length: number): Outcome;

  // Each returns the bytes produced: 0 for damaged input or too little room, and -ENOENT without its library.
  inflateRaw(input: Uint8Array, output: Uint8Array): Outcome;
  zlibCompress(input: Uint8Array, output: Uint8Array): Outcome;
  zlibExpand(input: Uint8Array, output: Uint8Array): Outcome;
  zstdCompress(input: Uint8Array, output: Uint8Array): Outcome;
  zstdExpand(input: Uint8Array, output: Uint8Array): Outcome;
  bzip2Expand(input: Uint8Array, output: Uint8Array): Outcome;

  createEventFd(): Outcome;
  signalEventFd(fd: number): Outcome;
  clearEventFd(fd: number): Outcome;
  readVector(fd: number, vectors: number, count: number): Outcome;
  writeVector(fd: number, vectors: number, count: number): Outcome;
  /** Reads what the page cache holds, and never waits for the disk. */
  readCached(fd: number, address: number, length: number, offset: number): Outcome;
  writeAt(fd: number, address: number, length: number, offset: number): Outcome;
  /** ioctl. */
  control(fd: number, request: number, argument: NodeJS.TypedArray): Outcome;
  /** statx, without a round trip to a remote or FUSE file system. */
  cachedStatx(fd: number, mask: number, result: Uint32Array): Outcome;
  duplicate(fd: number): Outcome;
  setNonBlocking(fd: number, enabled: 0 | 1): Outcome;
  /** Sets an open-file-description lock without waiting. A length of 0 reaches to the end. */
  lockRange(fd: number, type: 'read' | 'write' | 'unlock', start: number, length: number): Outcome;
  /** 1 if another open file description holds any lock in the range. */
  lockHolder(fd: number, start: number, length: number): Outcome;
  mountFileSystem(source: string, target: string, type: string, flags: number, options: string): Outcome;
  unmountFileSystem(target: string, flags: number): Outcome;
  socketPair(fds: Int32Array): Outcome;
  /** Takes a descriptor that already waits on a unix socket. */
  receiveFd(socket: number): Outcome;
  /** Reads what waits on a socket. `passed[0]` becomes the descriptor that came with it, or -1. */
  receiveBytes(socket: number, bytes: Uint8Array, passed: Int32Array): Outcome;
  /** fcntl's F_GETFL and F_SETFL. */
  statusFlags(fd: number): Outcome;
  setStatusFlags(fd: number, flags: number): Outcome;
  /** Does not wait, even if another process has made it blocking. */
  clearPassedEventFd(fd: number): Outcome;
  isOwnThread(threadId: number): 0 | 1;

  ringSetup(entries: number, parameters: Uint32Array): Outcome;
  ringEnter(fd: number, toSubmit: number, flags: number): Outcome;
  ringRegister(fd: number, operation: number, argument: NodeJS.TypedArray, count: number): Outcome;
  /** Takes the descriptor over, and returns the handle for `ringClose`. `tally` lies in shared memory. */
  ringAdopt(fd: number, parameters: Uint32Array, tally: Int32Array): Outcome;
  /** Cancels or awaits what is in flight, and closes the ring. A worker's exit does the same. */
  ringClose(handle: number): void;
  /** `write`, made while the calling thread is moved to one CPU. */
  writeOnCpu(fd: number, bytes: Uint8Array, cpu: number): Outcome;
  /** The mapping lives as long as the buffer. */
  mapShared(fd: number, offset: number, length: number): ArrayBuffer | Outcome;

  watchOpen(fd: number, onReady: () => void, closesWithThread: 0 | 1): Outcome;
  /** `events` is a mask of 1 (readable) and 2 (writable). */
  watchSet(handle: number, events: number): Outcome;
  watchClose(handle: number): void;

  /** While finished calls wait, `finishedFlag[0]` is 1. The eventfd is signalled when it becomes so. */
  poolOpen(eventFd: number, finishedFlag: Int32Array): Outcome;
  poolSubmit(
    handle: number,
    token: number,
    call: number,
    fd: number,
    a: number,
    b: number,
    c: number,
  ): Outcome;
  /** Fills `pairs` with tokens and outcomes, and returns the count of pairs. */
  poolReap(handle: number, pairs: Float64Array): number;
  poolClose(handle: number): void;
  /** How many detachable calls on this descriptor have outlived their threads, and still run. */
  poolCountOrphans(fd: number): number;
}

function load(): Native {
  try {
    return createRequire(import.meta.url)('../../build/block-engine.node') as Native;
  } catch (cause) {
    const advice = 'Build it with "npm rebuild block-engine", or in a clone with "npm run build".';
    throw new EngineError('ENOENT', `The native addon did not load. ${advice}`, {
      cause,
    });
  }
}

export const native = load();

/** Returns a call's value, or throws its error with `action` in front. */
export function check(outcome: Outcome, action: string): number {
  if (outcome < 0) throw EngineError.fromErrno(outcome, action);
  return outcome;
}
