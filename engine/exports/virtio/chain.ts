import { EngineError } from '../../../config/errors.js';
import { IoBuffer, MAX_FOREIGN_BYTES } from '../../aio/buffer.js';
import { Descriptor, DescriptorFlag } from '../../virtio/layout.js';
import { MAX_QUEUE_SIZE } from './config.js';
import type { GuestMemory } from './transport.js';

/** Of one direction of a request. The used ring has 32 bits for it. */
const MAX_CHAIN_BYTES = 2 ** 32 - 1;
/** A descriptor makes several where it crosses from one region of memory into the next. */
const MAX_SEGMENTS = 4 * MAX_QUEUE_SIZE;

export function badChain(reason: string): EngineError {
  return new EngineError('EPROTO', reason);
}

/** The buffers of one direction of a request, as one run of bytes that is used up from both ends. */
export class Segments {
  /** Those from `first` to `end` are left. The array is kept from one request to the next. */
  private readonly buffers: IoBuffer[] = [];
  private first = 0;
  private end = 0;
  length = 0;

  get count(): number {
    return this.end - this.first;
  }

  /** The length of the segment that is `index` places from the front. */
  lengthAt(index: number): number {
    return this.buffers[this.first + index]!.length;
  }

  clear(): void {
    if (this.end > 8) this.buffers.length = 0;
    this.first = this.end = this.length = 0;
  }

  add(buffer: IoBuffer): void {
    this.length += buffer.length;
    if (this.length > MAX_CHAIN_BYTES || this.end === MAX_SEGMENTS) throw badChain('a request is too long');
    const joined = this.end === 0 ? undefined : this.buffers[this.end - 1]!.join(buffer);
    if (joined === undefined) this.buffers[this.end++] = buffer;
    else this.buffers[this.end - 1] = joined;
  }

  /** Removes the first segment, or its first `limit` bytes. There must be one. */
  shift(limit: number): IoBuffer {
    let buffer = this.buffers[this.first]!;
    if (buffer.length <= limit) {
      this.first++;
    } else {
      this.buffers[this.first] = buffer.slice(limit);
      buffer = buffer.slice(0, limit);
    }
    this.length -= buffer.length;
    return buffer;
  }

  /** Removes the last byte. There must be one. */
  popByte(): IoBuffer {
    const buffer = this.buffers[this.end - 1]!;
    if (buffer.length === 1) this.end--;
    else this.buffers[this.end - 1] = buffer.slice(0, buffer.length - 1);
    this.length--;
    return buffer.slice(buffer.length - 1);
  }

  /** Fills `target` from the front. */
  gather(target: IoBuffer): IoBuffer {
    for (let done = 0; done < target.length;) {
      const part = this.shift(target.length - done);
      target.copyFrom(part, done);
      done += part.length;
    }
    return target;
  }

  /** Copies `source` to the front. */
  scatter(source: IoBuffer): void {
    for (let done = 0; done < source.length;) {
      const part = this.shift(source.length - done);
      part.copyFrom(source.slice(done, part.length));
      done += part.length;
    }
  }
}

/** A request's buffers, in the directions that the device sees. */
export interface Chain {
  readonly readable: Segments;
  readonly writable: Segments;
}

let tableCopy: IoBuffer | undefined;

/** Follows descriptor chains. Each field is read once, so the guest gains nothing by changing it. */
export class ChainReader {
  constructor(
    private readonly descriptors: IoBuffer,
    private readonly memory: GuestMemory,
  ) {}

  /** Throws if the chain cannot be followed. */
  read(head: number, { readable, writable }: Chain): void {
    readable.clear();
    writable.clear();
    let table = this.descriptors;
    let stepsLeft = table.length / Descriptor.bytes;
    for (let index = head; ;) {
      const at = index * Descriptor.bytes;
      if (at >= table.length) throw badChain(`descriptor ${index} is outside its table`);
      if (stepsLeft-- === 0) throw badChain('descriptors form a loop');
      const address = table.getU64(at + Descriptor.address);
      const length = table.getU32(at + Descriptor.length);
      const flags = table.getU16(at + Descriptor.flags);
      if ((flags & DescriptorFlag.indirect) !== 0) {
        if (table !== this.descriptors) throw badChain('an indirect table names another');
        table = this.findTable(address, length);
        stepsLeft = length / Descriptor.bytes;
        index = 0;
        continue;
      }
      const deviceWrites = (flags & DescriptorFlag.deviceWrites) !== 0;
      if (!deviceWrites && writable.length > 0) throw badChain('a buffer to read follows one to write');
      this.collect(address, length, deviceWrites, deviceWrites ? writable : readable);
      if ((flags & DescriptorFlag.next) === 0) return;
      index = table.getU16(at + Descriptor.next);
    }
  }

  private collect(address: number, length: number, deviceWrites: boolean, segments: Segments): void {
    for (let done = 0; done < length;) {
      const part = this.memory.find(address + done, Math.min(length - done, MAX_FOREIGN_BYTES), deviceWrites);
      if (part === undefined) {
        throw badChain(`${length} bytes at 0x${address.toString(16)} are outside the guest's memory`);
      }
      segments.add(part);
      done += part.length;
    }
  }

  private findTable(address: number, length: number): IoBuffer {
    const maxBytes = MAX_SEGMENTS * Descriptor.bytes;
    if (length === 0 || length % Descriptor.bytes !== 0 || length > maxBytes) {
      throw badChain(`an indirect table cannot have ${length} bytes`);
    }
    const table = this.memory.find(address, length, false);
    if (table?.length === length) return table;
    const parts = new Segments();
    this.collect(address, length, false, parts);
    return parts.gather((tableCopy ??= IoBuffer.allocate(maxBytes)).slice(0, length));
  }
}
