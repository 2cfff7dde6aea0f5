import { EngineError } from '../../config/errors.js';
import type { Outcome } from '../../native/index.js';
import type { BufferPool } from '../aio/buffer-pool.js';
import type { IoBuffer } from '../aio/buffer.js';
import type { Stream } from '../aio/stream.js';

/** Room for many small requests, and all that an idle connection holds. */
const INBOX_BYTES = 64 * 1024;
/** From this size, the rest of a payload is received where it belongs instead of being copied there. */
const DIRECT_BYTES = 16 * 1024;

/** Returns the count of a receive, or throws why there is none. */
function received(outcome: Outcome): number {
  if (outcome === 0) throw new EngineError('ECONNRESET', 'the peer closed the connection');
  if (outcome < 0) throw EngineError.fromErrno(outcome, 'the connection failed');
  return outcome;
}

/** Fills `target`, and takes nothing more from the stream. */
export async function receiveAll(stream: Stream, target: IoBuffer): Promise<void> {
  for (let filled = 0; filled < target.length;)
    filled += received(await stream.receive(target.slice(filled)));
}

/** Reads ahead, so that one receive brings many messages. The async methods reject once the stream has ended. */
export class Inbox {
  private readonly buffer: IoBuffer;
  private start = 0;
  private end = 0;

  constructor(
    private readonly stream: Stream,
    private readonly pool: BufferPool,
  ) {
    this.buffer = pool.take(INBOX_BYTES);
  }

  /** How many bytes `take` can return now. */
  get length(): number {
    return this.end - this.start;
  }

  /** Waits until `length` is at least `wanted`, which is 16 KiB at most. */
  async fill(wanted: number): Promise<void> {
    while (this.length < wanted) {
      if (this.length > 0) this.buffer.copyFrom(this.buffer.slice(this.start, this.length));
      this.end = this.length;
      this.start = 0;
      this.end += received(await this.stream.receive(this.buffer.slice(this.end)));
    }
  }

  /** The next bytes, which stay valid until the next async call. */
  take(length: number): IoBuffer {
    if (length > this.length) throw new RangeError(`${length} bytes have not arrived`);
    this.start += length;
    return this.buffer.slice(this.start - length, length);
  }

  /** Fills `target` with the next bytes, however many. */
  async readInto(target: IoBuffer): Promise<void> {
    const present = Math.min(this.length, target.length);
    target.copyFrom(this.take(present));
    const rest = target.slice(present);
    if (rest.length >= DIRECT_BYTES) return receiveAll(this.stream, rest);
    await this.fill(rest.length);
    rest.copyFrom(this.take(rest.length));
  }

  async skip(length: number): Promise<void> {
    for (let left = length; left > 0;) {
      await this.fill(1);
      left -= this.take(Math.min(left, this.length)).length;
    }
  }

  /** No call may be in flight. */
  close(): void {
    this.pool.give(this.buffer);
  }
}
