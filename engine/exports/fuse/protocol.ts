// The kernel's FUSE protocol, version 7.42. Positions count bytes; `bytes` is a structure's size.

export const Version = { major: 7, minor: 42, oldestMinor: 23 } as const;

/** The largest read or write. */
export const MAX_TRANSFER_BYTES = 1024 * 1024;
export const ROOT_NODE_ID = 1;

export const Opcode = {
  forget: 2,
  getattr: 3,
  setattr: 4,
  open: 14,
  read: 15,
  write: 16,
  statfs: 17,
  release: 18,
  fsync: 20,
  flush: 25,
  init: 26,
  interrupt: 36,
  destroy: 38,
  batchForget: 42,
  fallocate: 43,
  lseek: 46,
} as const;

export const InHeader = { length: 0, opcode: 4, unique: 8, threadId: 32, bytes: 40 } as const;
export const OutHeader = { length: 0, error: 4, unique: 8, bytes: 16 } as const;

export const InitIn = { major: 0, minor: 4, maxReadahead: 8, flags: 12, flagsHigh: 16 } as const;
export const InitOut = {
  major: 0,
  minor: 4,
  maxReadahead: 8,
  flags: 12,
  maxBackground: 16,
  congestionThreshold: 18,
  maxWrite: 20,
  timeGranularityNs: 24,
  maxPages: 28,
  flagsHigh: 32,
  maxStackDepth: 36,
  bytes: 64,
} as const;

export const InitFlag = {
  asyncRead: 1 << 0,
  atomicTruncate: 1 << 3,
  bigWrites: 1 << 5,
  asyncDirectIo: 1 << 15,
  maxPages: 1 << 22,
  handlesKillPrivileges: 1 << 28,
  hasHighFlags: 1 << 30,
} as const;
export const InitFlagHigh = {
  directIoAllowsMmap: 1 << (36 - 32),
  passthrough: 1 << (37 - 32),
  overIoUring: 1 << (41 - 32),
} as const;

/** The arguments of both READ and WRITE. */
export const TransferIn = { offset: 8, length: 16, openFlags: 32, bytes: 40 } as const;
export const WriteOut = { length: 0, bytes: 8 } as const;

export const OpenIn = { flags: 0 } as const;
export const OpenOut = { flags: 8, backingId: 12, bytes: 16 } as const;
export const OpenFlag = {
  directIo: 1 << 0,
  noFlush: 1 << 5,
  parallelDirectWrites: 1 << 6,
  passthrough: 1 << 7,
} as const;

export const AttrOut = {
  inode: 16,
  size: 24,
  blocks: 32,
  accessSeconds: 40,
  modifySeconds: 48,
  changeSeconds: 56,
  accessNanoseconds: 64,
  modifyNanoseconds: 68,
  changeNanoseconds: 72,
  mode: 76,
  links: 80,
  uid: 84,
  gid: 88,
  blockSize: 96,
  bytes: 104,
} as const;

export const SetattrIn = {
  valid: 0,
  size: 16,
  modifySeconds: 40,
  modifyNanoseconds: 60,
  mode: 68,
  uid: 76,
  gid: 80,
} as const;
export const SetattrField = {
  mode: 1 << 0,
  uid: 1 << 1,
  gid: 1 << 2,
  size: 1 << 3,
  modifyTime: 1 << 5,
} as const;

export const StatfsOut = {
  blocks: 0,
  freeBlocks: 8,
  availableBlocks: 16,
  files: 24,
  blockSize: 40,
  nameLength: 44,
  fragmentSize: 48,
  bytes: 80,
} as const;

export const FallocateIn = { offset: 8, length: 16, mode: 24 } as const;
export const LseekIn = { offset: 8, whence: 16 } as const;
export const LseekOut = { offset: 0, bytes: 8 } as const;

export const NOTIFY_INVALIDATE_INODE = 2;
export const NOTIFY_RETRIEVE = 5;
export const RetrieveOut = { unique: 0, nodeId: 8, bytes: 32 } as const;
export const InvalidateInodeOut = { nodeId: 0, bytes: 24 } as const;

/** The ioctl that joins a fresh /dev/fuse descriptor to an existing connection. */
export const CLONE_DEVICE = 0x8004e500;

/** The ioctl that lets the kernel pass requests through to a file. It takes four words, the descriptor first. */
export const OPEN_BACKING = 0x4010e501;

/** The header of a FUSE-over-io_uring entry. The reply's `OutHeader` takes the place of the `InHeader`. */
export const RingHeader = {
  args: 128,
  argsBytes: 128,
  commitId: 264,
  payloadLength: 272,
  bytes: 288,
} as const;
export const RingOperation = { register: 1, commitAndFetch: 2 } as const;
/** What goes inside the submission entry, in 32-bit words. */
export const RingCommand = { commitId: 2, queue: 4, words: 6 } as const;
