import { constants } from 'node:os';
import { native } from '../../../native/index.js';
import type { IoBuffer } from '../../aio/buffer.js';
import type { EventLoop, Source } from '../../aio/event-loop.js';
import { halfWordsOf } from '../../aio/mapping.js';
import { Watcher } from '../../aio/watcher.js';
import {
  Available,
  AVAILABLE_NO_INTERRUPT,
  Descriptor,
  DescriptorFlag,
  passesEvent,
  RequestHeader,
  RequestStatus,
  RequestType,
  SECTOR_BYTES,
  Used,
  USED_NO_NOTIFY,
  UsedEntry,
} from '../../virtio/layout.js';
import { type Area, Control, Link } from './area.js';

const NO_STATUS = 0xff;
const IDLE = -1;
const INDEX_MASK = 0xffff;

export interface QueueSetup {
  area: Area;
  memory: IoBuffer;
  baseAddress: number;
  hasEventIndex: boolean;
  kickFd: number;
  callFd: number;
}

export interface QueueListener {
  /** The slot is free again. `status` is a `RequestStatus`. */
  onAnswer(slot: number, status: number): void;
  /** The device broke the protocol. The queue has stopped. */
  onFault(reason: string): void;
}

/**
 * The driver's side of a split virtqueue of block requests. Those of one turn of the loop are published together.
 * The device can change any of the memory, so what is in flight is recorded here, and only answers are read back.
 */
export class DriverQueue implements Source {
  readonly slotCount: number;
  private readonly area: Area;
  private readonly memory: IoBuffer;
  private readonly halfWords: Uint16Array;
  /** Where the rings' fields are in `halfWords`. */
  private readonly at: Record<`${'available' | 'used'}${'Flags' | 'Index' | 'Event'}`, number>;
  /** By slot: the length of its data, or `IDLE`. */
  private readonly lengths: Int32Array;
  private readonly types: Uint8Array;
  private readonly calls: Watcher;
  private submittedIndex = 0;
  private publishedIndex = 0;
  private usedIndex = 0;
  private isStopped = false;

  constructor(
    private readonly loop: EventLoop,
    private readonly setup: QueueSetup,
    private readonly listener: QueueListener,
  ) {
    const { available, used, queueSize, slotCount, data } = (this.area = setup.area);
    this.slotCount = slotCount;
    this.memory = setup.memory;
    this.halfWords = halfWordsOf(setup.memory.slice(0, data));
    this.at = {
      availableFlags: (available + Available.flags) / 2,
      availableIndex: (available + Available.index) / 2,
      usedEvent: (available + Available.entries + queueSize * Available.entryBytes) / 2,
      usedFlags: (used + Used.flags) / 2,
      usedIndex: (used + Used.index) / 2,
      availableEvent: (used + Used.entries + queueSize * Used.entryBytes) / 2,
    };
    this.lengths = new Int32Array(slotCount).fill(IDLE);
    this.types = new Uint8Array(slotCount);
    this.calls = new Watcher(setup.callFd, this.onCall);
    loop.add(this);
  }

  /** The start of a slot's buffer. */
  data(slot: number, length: number): IoBuffer {
    return this.memory.slice(this.area.data + slot * this.area.slotBytes, length);
  }

  /** Sends a request from a free slot, with the first `length` bytes of its buffer. */
  submit(slot: number, type: number, offset: number, length: number): void {
    const { memory, area } = this;
    const head = slot * Link.count;
    const control = area.controls + slot * Control.bytes;
    memory.setU64(control + Control.header + RequestHeader.type, type);
    memory.setU64(control + Control.header + RequestHeader.sector, offset / SECTOR_BYTES);
    memory.setU8(control + Control.status, NO_STATUS);
    const { next, deviceWrites } = DescriptorFlag;
    const second = head + (length === 0 ? Link.status : Link.data);
    const dataFlags = type === RequestType.read ? next | deviceWrites : next;
    this.describe(head + Link.header, control + Control.header, RequestHeader.bytes, next, second);
    this.describe(head + Link.data, area.data + slot * area.slotBytes, length, dataFlags, head + Link.status);
    this.describe(head + Link.status, control + Control.status, 1, deviceWrites, 0);
    const position = this.submittedIndex & (area.queueSize - 1);
    memory.setU16(area.available + Available.entries + position * Available.entryBytes, head);
    this.submittedIndex = (this.submittedIndex + 1) & INDEX_MASK;
    this.lengths[slot] = length;
    this.types[slot] = type;
    this.loop.wake();
  }

  poll(): boolean {
    if (this.isStopped) return false;
    const published = this.publish();
    return this.reap() || published;
  }

  setAsleep(asleep: boolean): void {
    const { halfWords, at } = this;
    if (this.setup.hasEventIndex) Atomics.store(halfWords, at.usedEvent, this.usedIndex - (asleep ? 0 : 1));
    else Atomics.store(halfWords, at.availableFlags, asleep ? 0 : AVAILABLE_NO_INTERRUPT);
  }

  /** Nothing touches the memory or the descriptors afterwards. */
  stop(): void {
    this.isStopped = true;
    this.calls.close();
    this.loop.remove(this);
  }

  private describe(index: number, offset: number, length: number, flags: number, next: number): void {
    const { memory } = this;
    const start = this.area.descriptors + index * Descriptor.bytes;
    memory.setU64(start + Descriptor.address, this.setup.baseAddress + offset);
    memory.setU32(start + Descriptor.length, length);
    memory.setU16(start + Descriptor.flags, flags);
    memory.setU16(start + Descriptor.next, next);
  }

  private publish(): boolean {
    const { halfWords, at, submittedIndex, publishedIndex } = this;
    if (submittedIndex === publishedIndex) return false;
    // The device announces its sleep and then reads the index; this does the reverse. One sees the other.
    Atomics.store(halfWords, at.availableIndex, submittedIndex);
    this.publishedIndex = submittedIndex;
    const wantsKick = this.setup.hasEventIndex
      ? passesEvent(Atomics.load(halfWords, at.availableEvent), submittedIndex, publishedIndex)
      : (Atomics.load(halfWords, at.usedFlags) & USED_NO_NOTIFY) === 0;
    if (wantsKick) native.signalEventFd(this.setup.kickFd);
    return true;
  }

  private reap(): boolean {
    const count = (Atomics.load(this.halfWords, this.at.usedIndex) - this.usedIndex) & INDEX_MASK;
    if (count === 0) return false;
    if (count > ((this.publishedIndex - this.usedIndex) & INDEX_MASK)) {
      this.fail('it answered more requests than it was sent');
    }
    for (let left = count; left > 0 && !this.isStopped; left--) this.reapOne();
    return true;
  }

  private reapOne(): void {
    const { memory, area } = this;
    const entry = area.used + Used.entries + (this.usedIndex & (area.queueSize - 1)) * Used.entryBytes;
    const head = memory.getU32(entry + UsedEntry.head);
    const usedBytes = memory.getU32(entry + UsedEntry.length);
    const slot = Math.floor(head / Link.count);
    const length = head % Link.count === 0 ? (this.lengths[slot] ?? IDLE) : IDLE;
    if (length === IDLE) {
      this.fail(`it answered descriptor ${head}, which starts no request in flight`);
      return;
    }
    const status = memory.getU16(area.controls + slot * Control.bytes + Control.status) & 0xff;
    // The rest of a short read would be an earlier request's data.
    const leastBytes = status === RequestStatus.ok && this.types[slot] === RequestType.read ? length : 0;
    if (status > RequestStatus.unsupported) {
      this.fail('it answered a request with no valid status');
    } else if (usedBytes < leastBytes || usedBytes > RequestHeader.bytes + length + 1) {
      this.fail(`it answered a request of ${length} bytes with ${usedBytes}`);
    } else {
      this.usedIndex = (this.usedIndex + 1) & INDEX_MASK;
      this.lengths[slot] = IDLE;
      this.listener.onAnswer(slot, status);
    }
  }

  private readonly onCall = (): void => {
    const outcome = native.clearEventFd(this.setup.callFd);
    if (outcome < 0 && outcome !== -constants.errno.EAGAIN) this.fail('its interrupts cannot be read');
    this.loop.wake();
  };

  private fail(reason: string): void {
    this.stop();
    this.listener.onFault(reason);
  }
}
