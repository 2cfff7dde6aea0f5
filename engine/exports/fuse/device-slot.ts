import type { IoBuffer } from '../../aio/buffer.js';
import type { BufferPool } from '../../aio/buffer-pool.js';
import { Vectors } from '../../aio/vectors.js';
import type { Outcome } from '../../../native/index.js';
import { InHeader, OutHeader, TransferIn } from './protocol.js';
import { type FuseRequest, writeReplyHeader } from './request.js';

/** The data that fits in a slot. */
const SMALL_BYTES = 4096;
const WRITE_HEADER_BYTES = InHeader.bytes + TransferIn.bytes;

/** A request's headers end where its data begins, so that the data is aligned. */
const Layout = {
  replyHeader: 0,
  receiveVectors: 16,
  replyVectors: 48,
  request: SMALL_BYTES - WRITE_HEADER_BYTES,
  data: SMALL_BYTES,
  bytes: 2 * SMALL_BYTES,
} as const;

/** Room for one request from /dev/fuse, with up to 4 KiB of data. Larger data lies in a buffer that it borrows. */
export class DeviceSlot implements FuseRequest {
  readonly header: IoBuffer;
  readonly args: IoBuffer;
  /** The spill-over buffer, if the request reached into it. It is then the slot's until the reply. */
  spill: IoBuffer | undefined;
  private readonly memory: IoBuffer;
  private readonly data: IoBuffer;
  private readonly replyHeader: IoBuffer;
  private readonly receiveVectors: Vectors;
  private readonly replyVectors: Vectors;
  private body: IoBuffer;

  /** `onReplied` gets the outcome of writing the reply. */
  constructor(
    private readonly fd: number,
    private readonly buffers: BufferPool,
    private readonly onReplied: (slot: DeviceSlot, outcome: Outcome) => void,
  ) {
    const memory = (this.memory = buffers.take(Layout.bytes));
    this.header = memory.slice(Layout.request);
    this.args = this.header.slice(InHeader.bytes);
    this.body = this.data = memory.slice(Layout.data);
    this.replyHeader = memory.slice(Layout.replyHeader, OutHeader.bytes);
    this.receiveVectors = new Vectors(memory.slice(Layout.receiveVectors, Vectors.storageBytes(2)));
    this.replyVectors = new Vectors(memory.slice(Layout.replyVectors, Vectors.storageBytes(2)));
    this.receiveVectors.set(0, this.header);
    this.replyVectors.set(0, this.replyHeader);
  }

  /** Reads the next request. What does not fit goes into `spill`, behind room for the part that did. */
  receive(spill: IoBuffer): Outcome {
    this.receiveVectors.set(1, spill.slice(SMALL_BYTES));
    const outcome = this.receiveVectors.read(this.fd);
    this.spill = outcome > this.header.length ? spill : undefined;
    this.spill?.copyFrom(this.data);
    return outcome;
  }

  writeData(length: number): IoBuffer {
    return (this.spill ?? this.data).slice(0, length);
  }

  replyBuffer(length: number): IoBuffer {
    if (length > SMALL_BYTES) this.body = this.buffers.take(length);
    return this.body.slice(0, length);
  }

  reply(errno: number, length: number): void {
    writeReplyHeader(this.replyHeader, this.header, errno, length);
    this.replyVectors.set(1, this.body.slice(0, length));
    const outcome = this.replyVectors.write(this.fd, length > 0 ? 2 : 1);
    if (this.body !== this.data) this.buffers.give(this.body);
    this.body = this.data;
    this.onReplied(this, outcome);
  }

  dispose(): void {
    this.buffers.give(this.memory);
  }
}
