// io_uring's interface to user space. Positions count 32-bit words.

export const SetupFlag = {
  completionSize: 1 << 3,
  submitAll: 1 << 7,
  cooperativeTaskRun: 1 << 8,
  taskRunFlag: 1 << 9,
  entries128: 1 << 10,
  singleIssuer: 1 << 12,
  deferTaskRun: 1 << 13,
} as const;

export const Feature = { singleMapping: 1 << 0, noDrop: 1 << 1, fastPoll: 1 << 5 } as const;

/** `struct io_uring_params`. The `submission…` and `completion…` fields hold byte offsets into the mapping. */
export const Parameters = {
  completionEntries: 1,
  flags: 2,
  features: 5,
  submissionHead: 10,
  submissionTail: 11,
  submissionFlags: 14,
  submissionArray: 16,
  completionHead: 20,
  completionTail: 21,
  completionArray: 25,
  completionFlags: 26,
  words: 30,
} as const;

export const MappingOffset = { rings: 0, entries: 0x1000_0000 } as const;

/** `struct io_uring_sqe`. */
export const Submission = {
  opcode: 0,
  fd: 1,
  offset: 2,
  address: 4,
  length: 6,
  operationFlags: 7,
  userData: 8,
  command: 12,
} as const;

/** `struct io_uring_cqe`. */
export const CompletionEntry = { userData: 0, result: 2, words: 4 } as const;

/**
 * What the addon needs to wind a ring down after its thread's death. `diskCount` is of the operations on files that
 * are prepared and not yet reaped, which have 1 in the high word of their user data. A worker can be stopped only at a
 * call or in a loop, so fields that change together do so with neither between them.
 */
export const Tally = { submissionTail: 0, completionHead: 1, diskCount: 2, servesFuse: 3, words: 4 } as const;

export const Opcode = {
  fsync: 3,
  sendMessage: 9,
  fallocate: 17,
  read: 22,
  write: 23,
  receive: 27,
  command: 46,
} as const;

export const SubmissionRingFlag = { overflow: 1 << 1, taskRun: 1 << 2 } as const;
export const EVENTFD_DISABLED = 1;
export const ENTER_GET_EVENTS = 1;
export const REGISTER_EVENTFD = 4;
export const FSYNC_DATA_ONLY = 1;
export const MessageFlag = { dontWait: 0x40, noSignal: 0x4000 } as const;
