import { IoBuffer } from '../../aio/buffer.js';
import type { BufferPool } from '../../aio/buffer-pool.js';
import type { Backend } from '../../block/backend.js';
import { alignUp } from '../../block/offsets.js';
import {
  Range,
  RANGE_UNMAP,
  RequestHeader,
  RequestStatus,
  RequestType,
  SECTOR_BYTES,
  SERIAL_BYTES,
} from '../../virtio/layout.js';
import { badChain, type Chain, Segments } from './chain.js';
import { MAX_RANGE_SECTORS, MAX_RANGES } from './config.js';
import type { GuestMemory } from './transport.js';

/** A longer request goes in pieces, one after the other. */
const PIECE_BYTES = 4 * 1024 * 1024;
/** A segment of this length is worth a request of its own. Shorter ones are cheaper to copy together. */
const DIRECT_BYTES = 128 * 1024;
/** Roughly what the daemon spends on remembering one segment. */
const SEGMENT_COST_BYTES = 256;
/** A node with no fast way to zero writes this much at a time, and may need a buffer for it, as a cipher does. */
const ZEROING_COST_BYTES = 1024 * 1024;

/** For fields that are read and done with before any other request runs. */
const scratch = IoBuffer.allocate(MAX_RANGES * Range.bytes);

/** What a request needs of its queue. */
export interface RequestHost {
  readonly backend: Backend;
  readonly buffers: BufferPool;
  readonly memory: GuestMemory;
  readonly blockBytes: number;
  readonly serial: Buffer;
  /** The driver cannot flush, so it takes every finished write to be durable. */
  readonly writesThrough: boolean;
  /** The request is over, and `answer` is still to be called. */
  finish(request: BlockRequest, status: number): void;
}

/** One virtio-blk request. A queue keeps one for each head and uses it again and again. */
export class BlockRequest implements Chain {
  readonly readable = new Segments();
  readonly writable = new Segments();
  isInFlight = false;
  /** The most memory that it may tie up in the daemon. */
  costBytes = 0;
  private type = 0;
  private offset = 0;
  private statusByte = scratch;
  private writtenBytes = 0;

  constructor(
    private readonly host: RequestHost,
    readonly head: number,
  ) {}

  /** Takes the header and the status byte off the chain. Throws if there is no way to answer. */
  parse(): void {
    const { readable, writable } = this;
    if (readable.length < RequestHeader.bytes) throw badChain('a request has no header');
    if (writable.length === 0) throw badChain('a request has no room for its status');
    const header =
      readable.lengthAt(0) >= RequestHeader.bytes
        ? readable.shift(RequestHeader.bytes)
        : readable.gather(scratch.slice(0, RequestHeader.bytes));
    this.type = header.getU32(RequestHeader.type);
    this.offset = header.getU64(RequestHeader.sector) * SECTOR_BYTES;
    this.statusByte = writable.popByte();
    this.writtenBytes = 0;
    this.costBytes =
      Math.min(PIECE_BYTES, readable.length + writable.length) +
      (1 + readable.count + writable.count) * SEGMENT_COST_BYTES;
    if (this.type === RequestType.writeZeroes) this.costBytes += ZEROING_COST_BYTES;
  }

  start(): void {
    switch (this.type) {
      case RequestType.read:
        this.writtenBytes = this.writable.length;
        this.transfer(this.writable, false);
        break;
      case RequestType.write:
        this.transfer(this.readable, true);
        break;
      case RequestType.flush:
        this.follow(this.host.backend.flush());
        break;
      case RequestType.getId:
        this.identify();
        break;
      case RequestType.discard:
      case RequestType.writeZeroes:
        this.clear(this.type === RequestType.discard);
        break;
      default:
        this.host.finish(this, RequestStatus.unsupported);
    }
  }

  /** Stores the status, and returns the length for the used ring. */
  answer(status: number): number {
    this.statusByte.setU8(0, status);
    return status === RequestStatus.ok ? this.writtenBytes + 1 : 1;
  }

  private readonly succeed = (): void => {
    this.host.finish(this, RequestStatus.ok);
  };

  private readonly fail = (): void => {
    this.host.finish(this, RequestStatus.ioError);
  };

  private follow(work: Promise<void>): void {
    work.then(this.succeed, this.fail);
  }

  /** The disk ends on a whole sector, even where the node does not. */
  private isOnDisk(offset: number, length: number): boolean {
    const { blockBytes, backend } = this.host;
    return (
      offset + length <= alignUp(backend.size, SECTOR_BYTES) &&
      offset % blockBytes === 0 &&
      length % blockBytes === 0
    );
  }

  private mayGoDirect(offset: number, length: number): boolean {
    return this.host.memory.needsCopy !== true && offset + length <= this.host.backend.size;
  }

  private transfer(data: Segments, isWrite: boolean): void {
    const { backend, writesThrough } = this.host;
    const { offset } = this;
    if (!this.isOnDisk(offset, data.length)) {
      this.fail();
    } else if (data.count === 1 && data.length <= PIECE_BYTES && this.mayGoDirect(offset, data.length)) {
      const buffer = data.shift(PIECE_BYTES);
      this.follow(isWrite ? backend.write(offset, buffer, writesThrough) : backend.read(offset, buffer));
    } else {
      this.follow(this.transferPieces(data, isWrite));
    }
  }

  private async transferPieces(data: Segments, isWrite: boolean): Promise<void> {
    const { backend, buffers, memory, writesThrough } = this.host;
    for (let offset = this.offset; data.length > 0;) {
      if (memory.isDamaged) throw badChain('memory is lost');
      const length = measurePiece(data);
      if (length <= data.lengthAt(0) && this.mayGoDirect(offset, length)) {
        const buffer = data.shift(length);
        await (isWrite ? backend.write(offset, buffer, writesThrough) : backend.read(offset, buffer));
      } else {
        await buffers.borrow(length, (copy) =>
          isWrite ? this.writeCopy(offset, data.gather(copy)) : this.readCopy(offset, copy, data),
        );
      }
      offset += length;
    }
  }

  private async readCopy(offset: number, copy: IoBuffer, data: Segments): Promise<void> {
    const stored = this.storedPart(offset, copy);
    await this.host.backend.read(offset, stored);
    // Each lost page that is touched splits a mapping, and a process may have only so many.
    if (this.host.memory.isDamaged) throw badChain('memory is lost');
    if (stored !== copy) copy.slice(stored.length).zero();
    data.scatter(copy);
  }

  private async writeCopy(offset: number, copy: IoBuffer): Promise<void> {
    const { backend, memory, writesThrough } = this.host;
    if (memory.isDamaged) throw badChain('memory is lost');
    // Zeroes past the node's end read back as written. Anything else needs room, or the write fails.
    const stored = this.storedPart(offset, copy);
    const fits = stored === copy || copy.slice(stored.length).isZero();
    if (!fits) await backend.grow(offset + copy.length);
    await backend.write(offset, fits ? stored : copy, writesThrough);
  }

  /** Leaves out what lies between the node's end and the end of its last sector. */
  private storedPart(offset: number, buffer: IoBuffer): IoBuffer {
    const excess = offset + buffer.length - this.host.backend.size;
    return excess > 0 && excess < SECTOR_BYTES ? buffer.slice(0, buffer.length - excess) : buffer;
  }

  private identify(): void {
    const serial = scratch.slice(0, SERIAL_BYTES);
    serial.zero();
    serial.copyFrom(this.host.serial);
    this.writtenBytes = Math.min(SERIAL_BYTES, this.writable.length);
    this.writable.scatter(serial.slice(0, this.writtenBytes));
    this.succeed();
  }

  private clear(isDiscard: boolean): void {
    const count = this.readable.length / Range.bytes;
    if (!Number.isInteger(count) || count === 0 || count > (isDiscard ? MAX_RANGES : 1)) {
      this.host.finish(this, RequestStatus.unsupported);
      return;
    }
    const list = this.readable.gather(scratch.slice(0, this.readable.length));
    const ranges = Array.from({ length: count }, (_, index) => ({
      offset: list.getU64(index * Range.bytes + Range.sector) * SECTOR_BYTES,
      length: list.getU32(index * Range.bytes + Range.sectorCount) * SECTOR_BYTES,
      flags: list.getU32(index * Range.bytes + Range.flags),
    }));
    const isValid = ({ offset, length }: (typeof ranges)[number]): boolean =>
      length <= MAX_RANGE_SECTORS * SECTOR_BYTES && this.isOnDisk(offset, length);
    if (ranges.some(({ flags }) => flags > (isDiscard ? 0 : RANGE_UNMAP))) {
      this.host.finish(this, RequestStatus.unsupported);
    } else if (ranges.every(isValid) && !this.host.memory.isDamaged) {
      this.follow(this.clearRanges(ranges, isDiscard));
    } else {
      this.fail();
    }
  }

  private async clearRanges(
    ranges: { offset: number; length: number; flags: number }[],
    isDiscard: boolean,
  ): Promise<void> {
    const { backend, writesThrough } = this.host;
    for (const { offset, length, flags } of ranges) {
      const storedBytes = Math.min(length, backend.size - offset);
      await (isDiscard
        ? backend.discard(offset, storedBytes)
        : backend.writeZeroes(offset, storedBytes, { mayUnmap: flags === RANGE_UNMAP }, writesThrough));
    }
  }
}

/** The next piece: one long segment, or all up to the next long one. It ends on a sector, so that none is torn. */
function measurePiece(data: Segments): number {
  let length = data.lengthAt(0);
  if (length < DIRECT_BYTES) {
    for (let index = 1; index < data.count && length < PIECE_BYTES; index++) {
      if (data.lengthAt(index) >= DIRECT_BYTES) break;
      length += data.lengthAt(index);
    }
    return Math.min(PIECE_BYTES, alignUp(length, SECTOR_BYTES));
  }
  return Math.min(PIECE_BYTES, length - (length % SECTOR_BYTES));
}
