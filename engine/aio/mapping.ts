import { closeSync, ftruncateSync } from 'node:fs';
import { EngineError } from '../../config/errors.js';
import { check } from '../../native/index.js';
import { mappings, MappingSlot } from '../../native/mapping.js';
import { IoBuffer } from './buffer.js';

/** A `Mapping` as plain data, for another thread. */
export interface MappingRecord {
  slot: number;
  address: number;
  length: number;
  writable: boolean;
}

const faultCounter = IoBuffer.foreign(mappings.mappingFaultCounter(), 4);

/**
 * Part of a file that another process shares, of any size. It belongs to the process and not to a thread: it stays
 * until `unmap`, whatever is collected and whichever thread ends.
 */
export class Mapping {
  readonly length: number;
  /** Writing to a mapping that is not writable ends the process. */
  readonly writable: boolean;
  private readonly slot: IoBuffer;
  private isMapped = true;

  /** The same mapping on another thread. */
  constructor(readonly record: MappingRecord) {
    this.length = record.length;
    this.writable = record.writable;
    this.slot = IoBuffer.foreign(record.slot, MappingSlot.bytes);
  }

  /** `offset` need not be aligned. The descriptor may be closed afterwards. */
  static open(fd: number, offset: number, length: number, writable = true): Mapping {
    const action = `Cannot map ${length} bytes of shared memory at offset ${offset}`;
    if (!(offset >= 0 && length > 0 && Number.isSafeInteger(offset + length))) {
      throw new EngineError('EINVAL', `${action}.`);
    }
    const slot = check(mappings.mappingOpen(fd, offset, length, writable ? 1 : 0), action);
    const fields = IoBuffer.foreign(slot, MappingSlot.bytes);
    const address = fields.getU64(MappingSlot.start) + (offset % fields.getU32(MappingSlot.pageBytes));
    return new Mapping({ slot, address, length, writable });
  }

  /** Changes whenever any mapping becomes damaged, which spares the owner of many a look at each. */
  static get faultCount(): number {
    return faultCounter.getU32(0);
  }

  /**
   * This process touched a page that the file no longer has. Private zeroes have taken that page's place.
   * A system call that meets such a page fails with EFAULT instead.
   */
  get isDamaged(): boolean {
    return this.slot.getU32(MappingSlot.damaged) !== 0;
  }

  /** At most `MAX_FOREIGN_BYTES` long. */
  slice(offset: number, length: number): IoBuffer {
    if (!(this.isMapped && offset >= 0 && length >= 0 && offset + length <= this.length)) {
      throw new RangeError(`${length} bytes at ${offset} are outside a mapping of ${this.length}`);
    }
    return IoBuffer.foreign(this.record.address + offset, length);
  }

  /** On one thread only, once no thread and no request will touch a slice of it again. */
  unmap(): void {
    if (this.isMapped) mappings.mappingClose(this.record.slot);
    this.isMapped = false;
  }
}

/** A descriptor of new zeroed memory, to map and to pass to another process. */
export function createMemoryFd(length: number): number {
  const fd = check(mappings.createMemoryFd(), 'Cannot create shared memory');
  try {
    ftruncateSync(fd, length);
  } catch (error) {
    closeSync(fd);
    throw EngineError.from(error, 'Cannot create shared memory');
  }
  return fd;
}

/** A view for `Atomics`, whose loads and stores are ordered for other processes too. The buffer starts on an even address. */
export function halfWordsOf(buffer: IoBuffer): Uint16Array {
  const bytes = buffer.bytes();
  return new Uint16Array(bytes.buffer, bytes.byteOffset, bytes.length >> 1);
}
