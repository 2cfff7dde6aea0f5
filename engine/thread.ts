import type { Logger } from '../config/logger.js';
import type { IoBuffer } from './aio/buffer.js';
import type { AioContext } from './aio/context.js';

/** The size of a spill-over buffer, and of the largest FUSE request. */
export const SPILL_BUFFER_BYTES = 1024 * 1024;

/** Buffers for large writes, on loan from the supervisor. Neither call waits for it. */
export interface SpillSource {
  /** Undefined when none is at hand. More are then asked for, and `onLoan` listeners hear of their arrival. */
  take(): IoBuffer | undefined;
  give(buffer: IoBuffer): void;
  /** Returns the function that stops listening. */
  onLoan(listener: () => void): () => void;
}

/** The only way from code in `engine/` to other threads. */
export interface ThreadPort {
  /** Rings every IOThread's doorbell, this one's too, so that each looks again at what it waits for. */
  wakeAll(): void;
  readonly spill: SpillSource;
}

/** The IOThread that a node or an export's server runs on. */
export interface Thread {
  readonly aio: AioContext;
  readonly port: ThreadPort;
  readonly log: Logger;
}
