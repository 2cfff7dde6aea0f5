import { constants } from 'node:os';
import type { IoBuffer } from '../../aio/buffer.js';
import type { BufferPool } from '../../aio/buffer-pool.js';
import { Vectors } from '../../aio/vectors.js';
import type { Outcome } from '../../../native/index.js';
import { InHeader, Opcode, OutHeader, TransferIn } from './protocol.js';
import { type FuseRequest, writeReplyHeader } from './request.js';

/** The data that fits in a slot. */
const SMALL_BYTES = 4096;
const WRITE_HEADER_BYTES = InHeader.bytes + TransferIn.bytes;

/** A request's headers end where its data begins, so that the data is aligned. */
const Layout = {
  replyHeader: 0,
  receiveVectors: 16,
  replyVectors: 48,
  /** Apart from `data`, so that a write can be done again until its reply is complete. */
  shortReply: 128,
  shortReplyBytes: 128,
  request: SMALL_BYTES - WRITE_HEADER_BYTES,
  data: SMALL_BYTES,
  bytes: 2 * SMALL_BYTES,
} as const;

export const SLOT_BYTES = Layout.bytes;

/** These take the place of the opcode. `replying`: the reply lies whole in the slot, and may have been sent. */
const State = { free: 0, replying: 0xffff_ffff } as const;

/** A request cannot be called off half-way, so an interrupt is met by finishing it. */
const UNANSWERED: readonly number[] = [State.free, Opcode.forget, Opcode.batchForget, Opcode.interrupt];

/**
 * Room for one request from /dev/fuse, with up to 4 KiB of data. Larger data lies in a buffer that it borrows.
 * Its memory tells at any moment how far the request has come, so that another thread can take it over.
 */
export class DeviceSlot implements FuseRequest {
  readonly header: IoBuffer;
  readonly args: IoBuffer;
  /** The spill-over buffer, if the request reached into it. It is then the slot's until the reply. */
  spill: IoBuffer | undefined;
  private readonly shortReply: IoBuffer;
  private readonly data: IoBuffer;
  private readonly replyHeader: IoBuffer;
  private readonly receiveVectors: Vectors;
  private readonly replyVectors: Vectors;
  private body: IoBuffer;
  /** From the pool, until the reply. */
  private borrowed: IoBuffer | undefined;

  /** `onReplied` gets the outcome of writing the reply. */
  constructor(
    memory: IoBuffer,
    private readonly fd: number,
    private readonly buffers: BufferPool,
    private readonly onReplied: (slot: DeviceSlot, outcome: Outcome) => void,
  ) {
    this.header = memory.slice(Layout.request);
    this.args = this.header.slice(InHeader.bytes);
    this.data = memory.slice(Layout.data);
    this.body = this.shortReply = memory.slice(Layout.shortReply, Layout.shortReplyBytes);
    this.replyHeader = memory.slice(Layout.replyHeader, OutHeader.bytes);
    this.receiveVectors = new Vectors(memory.slice(Layout.receiveVectors, Vectors.storageBytes(2)));
    this.replyVectors = new Vectors(memory.slice(Layout.replyVectors, Vectors.storageBytes(2)));
    this.receiveVectors.set(0, this.header);
    this.replyVectors.set(0, this.replyHeader);
  }

  /** Whether it holds a request that needs a reply. */
  get isBusy(): boolean {
    return !UNANSWERED.includes(this.header.getU32(InHeader.opcode));
  }

  markFree(): void {
    this.header.setU32(InHeader.opcode, State.free);
  }

  /** Reads the next request. What does not fit goes into `spill`, behind room for the part that did. */
  receive(spill: IoBuffer): Outcome {
    this.receiveVectors.set(1, spill.slice(SMALL_BYTES));
    const outcome = this.receiveVectors.read(this.fd);
    this.spill = outcome > this.header.length ? spill : undefined;
    this.spill?.copyFrom(this.data);
    return outcome;
  }

  /**
   * Takes over the request of a thread that has died, whose spill-over buffers lie in `spillMemories`.
   * Returns whether it must be served again. Otherwise it is answered.
   */
  takeOver(spillMemories: IoBuffer[]): boolean {
    if (this.header.getU32(InHeader.opcode) === State.replying) {
      this.send(this.replyHeader.getU32(OutHeader.length) - OutHeader.bytes);
      return false;
    }
    if (this.header.getU32(InHeader.length) <= this.header.length) return true;
    const rest = this.receiveVectors.find(1, spillMemories);
    if (rest === undefined) {
      this.reply(constants.errno.EIO, 0);
      return false;
    }
    this.borrowed = this.buffers.take(SMALL_BYTES + rest.length);
    this.borrowed.copyFrom(this.data);
    this.borrowed.copyFrom(rest, SMALL_BYTES);
    // That buffer will be used for other requests, so a second death must not look there.
    this.receiveVectors.set(1, this.data);
    return true;
  }

  writeData(length: number): IoBuffer {
    return (this.spill ?? this.borrowed ?? this.data).slice(0, length);
  }

  replyBuffer(length: number): IoBuffer {
    if (length > SMALL_BYTES) this.body = this.borrowed = this.buffers.take(length);
    else if (length > Layout.shortReplyBytes) this.body = this.data;
    return this.body.slice(0, length);
  }

  reply(errno: number, length: number): void {
    writeReplyHeader(this.replyHeader, this.header, errno, length);
    // Only reads have longer replies, and doing one again is harmless even if it was answered.
    if (this.body === this.shortReply) this.header.setU32(InHeader.opcode, State.replying);
    this.send(length);
  }

  private send(length: number): void {
    this.replyVectors.set(1, this.body.slice(0, length));
    const outcome = this.replyVectors.write(this.fd, length > 0 ? 2 : 1);
    this.markFree();
    if (this.borrowed !== undefined) this.buffers.give(this.borrowed);
    this.borrowed = undefined;
    this.body = this.shortReply;
    this.onReplied(this, outcome);
  }
}
