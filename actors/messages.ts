// Everything that crosses between the supervisor and an IOThread, apart from the control calls of `IoThreadService`.
import type { MessagePort } from 'node:worker_threads';
import type { ErrorRecord } from '../config/errors.js';
import type { LogFields, LogLevel } from '../config/logger.js';
import type { EventName } from '../config/schemas/commands/events.js';
import type { BufferRecord } from '../engine/aio/buffer.js';
import type { PollSettings } from '../engine/aio/poll-budget.js';
import type { TraceMemory, TraceRecord } from '../engine/monitoring/trace.js';
import type { MailboxEnd } from './mailbox.js';

/** The one message that an IOThread gets through its parent port. */
export interface ThreadSetup {
  /** Its place in `doorbells`. */
  index: number;
  /** How many of the engine's IOThreads have died before. */
  deathCount: number;
  doorbells: SharedArrayBuffer;
  polling: PollSettings;
  spillMemory: BufferRecord;
  name: string;
  traceMemory: TraceMemory;
  mailbox: MailboxEnd;
  controlPort: MessagePort;
}

/** One side of the link between two IOThreads. */
export interface PeerSetup {
  /** The other thread's. */
  index: number;
  mailbox: MailboxEnd;
  /** For blocks of shared memory, which a ring cannot carry. */
  port: MessagePort;
}

/** How a control call ended. comlink's own way of throwing would lose the error's code. */
export type ControlResult = { value: unknown } | { error: ErrorRecord };

/** What an IOThread tells the supervisor, without waiting for it. */
export type Notice =
  | { kind: 'log'; level: LogLevel; fields: LogFields; message: string }
  | { kind: 'event'; name: EventName; data: object }
  | { kind: 'trace'; thread: string; records: TraceRecord[] }
  | { kind: 'export-ended'; backendId: number; reason: string };

/** Mailbox calls from the supervisor. The arguments are a backend id, an offset, a length and one more. */
export const DiskCall = {
  /** The last argument is the index of a spill-over buffer. */
  read: 0,
  write: 1,
  /** The last argument is 1 if space may be freed. */
  writeZeroes: 2,
  discard: 3,
  flush: 4,
} as const;

/** Mailbox calls to the supervisor. */
export const SpillCall = {
  /** Answered with the indexes of a few spill-over buffers, or of none. */
  borrow: 0,
  /** The arguments are indexes. */
  giveBack: 1,
} as const;
