import { constants } from 'node:os';
import type { Outcome } from '../../../native/index.js';
import type { IoBuffer } from '../../aio/buffer.js';
import type { Ring } from '../../aio/ring.js';
import { Vectors } from '../../aio/vectors.js';
import type { FuseHandler } from './handler.js';
import { InHeader, Opcode, RingCommand, RingHeader, RingOperation } from './protocol.js';
import { type FuseRequest, writeReplyHeader } from './request.js';

/** An entry's header and its two iovecs, rounded up to whole cache lines. */
export const CONTROL_BYTES = 320;
/** A part of the header that the kernel leaves alone. It keeps the data of a write that its reply replaces. */
const Saved = { first: 64, second: 68, isValid: 72 } as const;

export interface EntryOwner {
  readonly ring: Ring;
  readonly fd: number;
  readonly handler: FuseHandler;
  /** The kernel has handed an entry back. */
  retire(outcome: Outcome): void;
}

/**
 * A place for one request. It belongs to the kernel from each command until that command completes.
 * Its memory tells at any moment how far the request has come, so that another thread can take it over.
 */
export class RingEntry implements FuseRequest {
  readonly header: IoBuffer;
  readonly args: IoBuffer;
  private readonly vectors: Vectors;
  private readonly command = new Int32Array(RingCommand.words);

  constructor(
    private readonly owner: EntryOwner,
    queue: number,
    control: IoBuffer,
    private readonly payload: IoBuffer,
  ) {
    this.header = control.slice(0, RingHeader.bytes);
    this.args = control.slice(RingHeader.args, RingHeader.argsBytes);
    this.vectors = new Vectors(control.slice(RingHeader.bytes, Vectors.storageBytes(2)));
    this.vectors.set(0, this.header);
    this.vectors.set(1, payload);
    this.command[RingCommand.queue] = queue;
  }

  /** Goes on from the state in its memory, which is all zeroes if it is new. */
  start(): void {
    const { header, payload } = this;
    // A reply has an errno, negated, or zero in the place of the opcode.
    if ((header.getU32(InHeader.opcode) | 0) > 0) {
      if (header.getU32(Saved.isValid) !== 0) {
        payload.setU32(0, header.getU32(Saved.first));
        payload.setU32(4, header.getU32(Saved.second));
      }
      void this.owner.handler.serve(this);
    } else if (header.getU64(RingHeader.commitId) === 0) {
      this.send(RingOperation.register, this.completed);
    } else {
      this.commit(this.completedAgain);
    }
  }

  writeData(length: number): IoBuffer {
    return this.payload.slice(0, length);
  }

  replyBuffer(length: number): IoBuffer {
    const { header, payload } = this;
    if (header.getU32(InHeader.opcode) === Opcode.write) {
      header.setU32(Saved.first, payload.getU32(0));
      header.setU32(Saved.second, payload.getU32(4));
      header.setU32(Saved.isValid, 1);
    }
    return payload.slice(0, length);
  }

  reply(errno: number, length: number): void {
    const { header } = this;
    header.setU32(RingHeader.payloadLength, length);
    writeReplyHeader(header, header, errno, length);
    this.commit(this.completed);
  }

  private commit(done: (outcome: Outcome) => void): void {
    const { header, command } = this;
    header.setU32(Saved.isValid, 0);
    command[RingCommand.commitId] = header.getU32(RingHeader.commitId);
    command[RingCommand.commitId + 1] = header.getU32(RingHeader.commitId + 4);
    this.send(RingOperation.commitAndFetch, done);
  }

  private send(operation: number, done: (outcome: Outcome) => void): void {
    this.owner.ring.command(this.owner.fd, operation, this.vectors, this.command, done);
  }

  private readonly completed = (outcome: Outcome): void => {
    if (outcome === 0) void this.owner.handler.serve(this);
    else this.owner.retire(outcome);
  };

  /** If the kernel already had the reply, it has dropped the entry along with the thread that sent it. */
  private readonly completedAgain = (outcome: Outcome): void => {
    if (outcome !== -constants.errno.ENOENT) {
      this.completed(outcome);
      return;
    }
    // A restart changes which entries the kernel uses first. In time, all would have been touched.
    this.payload.releasePages();
    this.send(RingOperation.register, this.completed);
  };
}
