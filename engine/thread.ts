import { EngineError } from '../config/errors.js';
import type { Logger } from '../config/logger.js';
import type { EventData, EventName } from '../config/schemas/commands/events.js';
import type { IoBuffer } from './aio/buffer.js';
import type { AioContext } from './aio/context.js';
import type { CodecTask } from './codecs.js';
import type { KeyResult, KeyTask, KeyTaskName } from './crypto/luks/key-tasks.js';

/** The size of a spill-over buffer, and of the largest FUSE request. */
export const SPILL_BUFFER_BYTES = 1024 * 1024;

/** Buffers for large writes, on loan from the supervisor. Neither call waits for it. */
export interface SpillSource {
  /** All of them, lent or not. Those of a thread that has died keep their data until its exports have resumed. */
  readonly memory: IoBuffer;
  /** Undefined when none is at hand. More are then asked for, and `onLoan` listeners hear of their arrival. */
  take(): IoBuffer | undefined;
  give(buffer: IoBuffer): void;
  /** Returns the function that stops listening. */
  onLoan(listener: () => void): () => void;
}

/** A call's arguments, or its results: a few numbers. */
export type Values = readonly number[];

/** A request from a node's instance on one thread to its instance on the home thread. */
export interface HomeCall {
  nodeId: number;
  operation: number;
  /** Eight at most. */
  args: Values;
  /** The home thread uses the very same bytes. */
  buffer: IoBuffer | undefined;
}

/** The other thread took a call, and died before it answered. It may have carried it out. */
export class CallInDoubt extends EngineError {}

/** One more than the highest `ThreadPort.index`. */
export const THREAD_INDEX_LIMIT = 128;

/** The only way from code in `engine/` to other threads. */
export interface ThreadPort {
  /** No two running threads have the same. */
  readonly index: number;
  callHome(homeIndex: number, call: HomeCall): Promise<Values>;
  /** Lets something other than a node answer `callHome`. Returns the address that callers give as `nodeId`. */
  answerCalls(handler: (call: HomeCall) => Values): number;
  stopAnswering(address: number): void;
  /** Rings every IOThread's doorbell, this one's too, so that each looks again at what it waits for. */
  wakeAll(): void;
  /** Sends a QMP event, without waiting. The caller must bound how often. */
  emit<Name extends EventName>(name: Name, data: EventData<Name>): void;
  readonly spill: SpillSource;
  /** Runs a task on the CPU pool. */
  compute(task: CodecTask): Promise<number[]>;
  /** Runs a task that takes seconds, always on another thread. Only opening and creating may wait for it. */
  computeKey<Name extends KeyTaskName>(task: KeyTask<Name>): Promise<KeyResult<Name>>;
}

/** The IOThread that a node or an export's server runs on. */
export interface Thread {
  readonly aio: AioContext;
  readonly port: ThreadPort;
  readonly log: Logger;
}
