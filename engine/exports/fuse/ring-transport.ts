import { EngineError } from '../../../config/errors.js';
import type { Outcome } from '../../../native/index.js';
import type { IoBuffer } from '../../aio/buffer.js';
import type { AioContext } from '../../aio/context.js';
import type { Ring } from '../../aio/ring.js';
import { Vectors } from '../../aio/vectors.js';
import type { FuseHandler } from './handler.js';
import { MAX_TRANSFER_BYTES, RingCommand, RingHeader, RingOperation } from './protocol.js';
import { type FuseRequest, writeReplyHeader } from './request.js';

/** An entry's header and its two iovecs, rounded up to whole cache lines. */
const CONTROL_BYTES = 320;

/** A place for one request. It belongs to the kernel from each command until that command completes. */
class Entry implements FuseRequest {
  readonly header: IoBuffer;
  readonly args: IoBuffer;
  private readonly vectors: Vectors;
  private readonly command = new Int32Array(RingCommand.words);

  constructor(
    private readonly transport: RingTransport,
    queue: number,
    control: IoBuffer,
    readonly payload: IoBuffer,
  ) {
    this.header = control.slice(0, RingHeader.bytes);
    this.args = control.slice(RingHeader.args, RingHeader.argsBytes);
    this.vectors = new Vectors(control.slice(RingHeader.bytes, Vectors.storageBytes(2)));
    this.vectors.set(0, this.header);
    this.vectors.set(1, payload);
    this.command[RingCommand.queue] = queue;
  }

  writeData(length: number): IoBuffer {
    return this.payload.slice(0, length);
  }

  replyBuffer(length: number): IoBuffer {
    return this.payload.slice(0, length);
  }

  reply(errno: number, length: number): void {
    const { header, command } = this;
    writeReplyHeader(header, header, errno, length);
    header.setU32(RingHeader.payloadLength, length);
    command[RingCommand.commitId] = header.getU32(RingHeader.commitId);
    command[RingCommand.commitId + 1] = header.getU32(RingHeader.commitId + 4);
    this.send(RingOperation.commitAndFetch);
  }

  send(operation: number): void {
    this.transport.ring.command(this.transport.fd, operation, this.vectors, this.command, this.completed);
  }

  private readonly completed = (outcome: Outcome): void => {
    if (outcome === 0) void this.transport.handler.serve(this);
    else this.transport.retire(this, outcome);
  };
}

/**
 * This thread's share of a mount's FUSE-over-io_uring queues. Entries cannot be withdrawn: the kernel hands
 * them back when the connection ends.
 */
export class RingTransport {
  readonly ring: Ring;
  /** Resolves once the kernel holds no entry. */
  readonly released: Promise<void>;
  private readonly control: IoBuffer;
  private liveEntries = 0;
  private failure: EngineError | undefined;
  private release!: () => void;

  /** `onFailure` hears of the first entry that the kernel hands back. */
  constructor(
    private readonly aio: AioContext,
    readonly fd: number,
    readonly handler: FuseHandler,
    private readonly layout: { queues: number[]; depth: number },
    private readonly onFailure: (error: EngineError) => void,
  ) {
    this.ring = aio.requireRing();
    this.released = new Promise((resolve) => (this.release = resolve));
    this.control = aio.buffers.take(layout.queues.length * layout.depth * CONTROL_BYTES);
    this.control.zero();
  }

  /** Throws if the kernel refuses an entry. */
  register(): void {
    const { queues, depth } = this.layout;
    const entries = Array.from({ length: queues.length * depth }, (_, index) => {
      const control = this.control.slice(index * CONTROL_BYTES, CONTROL_BYTES);
      return new Entry(
        this,
        queues[index % queues.length]!,
        control,
        this.aio.buffers.take(MAX_TRANSFER_BYTES),
      );
    });
    this.liveEntries = entries.length;
    for (const entry of entries) entry.send(RingOperation.register);
    // Success is silent, but a refusal completes during the submission.
    this.ring.poll();
    if (this.failure !== undefined) throw this.failure;
  }

  /** Whether `released` is still to come. */
  get isLive(): boolean {
    return this.liveEntries > 0;
  }

  retire(entry: Entry, outcome: Outcome): void {
    this.aio.buffers.give(entry.payload);
    if (this.failure === undefined) {
      this.failure = EngineError.fromErrno(outcome, 'The kernel refused a FUSE-over-io_uring entry');
      this.onFailure(this.failure);
    }
    if (--this.liveEntries > 0) return;
    this.aio.buffers.give(this.control);
    this.release();
  }
}
