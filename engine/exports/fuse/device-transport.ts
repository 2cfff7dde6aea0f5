import { constants } from 'node:os';
import { EngineError } from '../../../config/errors.js';
import type { Outcome } from '../../../native/index.js';
import type { IoBuffer } from '../../aio/buffer.js';
import type { BufferPool } from '../../aio/buffer-pool.js';
import type { Source } from '../../aio/event-loop.js';
import { Interest, Watcher } from '../../aio/watcher.js';
import { SPILL_BUFFER_BYTES, type Thread } from '../../thread.js';
import { DeviceSlot, SLOT_BYTES } from './device-slot.js';
import type { FuseHandler } from './handler.js';

const { EAGAIN, EINTR, ENOENT } = constants.errno;

/** After this many empty reads in a row, the queue stops costing its busy neighbours a system call per turn. */
const MAX_EMPTY_READS = 256;
const READS_PER_TURN = 8;

/** The memory of a new queue: how many slots have been used, the slots, and its own spill-over buffer. */
export function takeDeviceMemory(pool: BufferPool, depth: number): IoBuffer[] {
  const usedCount = pool.take(4);
  usedCount.zero();
  return [usedCount, pool.take(depth * SLOT_BYTES), pool.take(SPILL_BUFFER_BYTES)];
}

/** One thread's descriptor of /dev/fuse. */
export class DeviceTransport implements Source {
  private readonly watcher: Watcher;
  private readonly stopListening: () => void;
  private readonly freeSlots: DeviceSlot[] = [];
  private slotCount = 0;
  private readonly usedCount: IoBuffer;
  private readonly slotMemory: IoBuffer;
  /** The queue's own spill-over buffer. With it, requests go on even if the supervisor lends no more. */
  private readonly ownSpill: IoBuffer;
  /** The one that the next read may reach into. */
  private spill: IoBuffer | undefined;
  private emptyReads = 0;
  private paused = false;
  private stopped = false;
  private onIdle: (() => void) | undefined;

  /** `memory` is from `takeDeviceMemory`, here or on a thread that has died. `onFailure` hears that the connection has ended. */
  constructor(
    private readonly thread: Thread,
    private readonly fd: number,
    private readonly handler: FuseHandler,
    memory: IoBuffer[],
    private readonly onFailure: (error: EngineError) => void,
  ) {
    this.watcher = new Watcher(fd, this.look);
    [this.usedCount, this.slotMemory, this.ownSpill] = memory as [IoBuffer, IoBuffer, IoBuffer];
    this.spill = this.ownSpill;
    this.stopListening = thread.port.spill.onLoan(this.unpause);
    while (this.slotCount < this.usedCount.getU32(0)) {
      const slot = this.nextSlot();
      if (!slot.isBusy) this.freeSlots.push(slot);
      else if (slot.takeOver([this.ownSpill, thread.port.spill.memory])) void handler.serve(slot);
    }
    thread.aio.loop.add(this);
  }

  poll(): boolean {
    if (this.paused || this.emptyReads >= MAX_EMPTY_READS) return false;
    let count = 0;
    while (count < READS_PER_TURN && this.receive()) count++;
    this.emptyReads = count === 0 ? this.emptyReads + 1 : 0;
    return count > 0;
  }

  setAsleep(asleep: boolean): void {
    if (asleep) this.emptyReads = MAX_EMPTY_READS;
  }

  /** Stops reading, and resolves once every request that was read has its reply. */
  async close(): Promise<void> {
    this.stop();
    if (this.freeSlots.length < this.slotCount) await new Promise<void>((resolve) => (this.onIdle = resolve));
  }

  /** Returns whether a request came. */
  private receive(): boolean {
    const spill = (this.spill ??= this.thread.port.spill.take());
    const slot = spill && (this.freeSlots.pop() ?? this.createSlot());
    if (spill === undefined || slot === undefined) {
      this.paused = true;
      this.watcher.set(Interest.none);
      return false;
    }
    const outcome = slot.receive(spill);
    if (outcome < 0 || !slot.isBusy) {
      slot.markFree();
      this.freeSlots.push(slot);
      if (outcome < 0 && outcome !== -EAGAIN && outcome !== -EINTR && outcome !== -ENOENT) this.fail(outcome);
      return outcome >= 0;
    }
    if (slot.spill !== undefined) this.spill = undefined;
    void this.handler.serve(slot);
    return true;
  }

  private createSlot(): DeviceSlot | undefined {
    if (this.slotCount * SLOT_BYTES === this.slotMemory.length) return undefined;
    const slot = this.nextSlot();
    slot.markFree();
    this.usedCount.setU32(0, this.slotCount);
    return slot;
  }

  private nextSlot(): DeviceSlot {
    const memory = this.slotMemory.slice(this.slotCount++ * SLOT_BYTES, SLOT_BYTES);
    return new DeviceSlot(memory, this.fd, this.thread.aio.buffers, this.replied);
  }

  private readonly replied = (slot: DeviceSlot, outcome: Outcome): void => {
    if (slot.spill !== undefined) this.reclaim(slot.spill);
    this.freeSlots.push(slot);
    // ENOENT says that the request is gone, and the next read will say whether the connection is too.
    if (outcome < 0 && outcome !== -ENOENT) {
      const { code, message } = EngineError.fromErrno(outcome, 'The kernel refused a FUSE reply');
      this.thread.log.warn({ code }, message);
    }
    if (this.freeSlots.length === this.slotCount) this.onIdle?.();
    this.unpause();
  };

  /** The queue's own buffer goes first, so that an idle queue holds nothing borrowed. */
  private reclaim(buffer: IoBuffer): void {
    const borrowed = buffer === this.ownSpill ? this.spill : buffer;
    if (buffer === this.ownSpill) this.spill = buffer;
    if (borrowed !== undefined) this.thread.port.spill.give(borrowed);
  }

  private readonly look = (): void => {
    this.emptyReads = 0;
    this.thread.aio.loop.wake();
  };

  private readonly unpause = (): void => {
    if (!this.paused || this.stopped) return;
    this.paused = false;
    this.watcher.set(Interest.readable);
    this.look();
  };

  private fail(outcome: Outcome): void {
    this.stop();
    this.onFailure(EngineError.fromErrno(outcome, 'Cannot read /dev/fuse'));
  }

  private stop(): void {
    if (this.stopped) return;
    this.stopped = this.paused = true;
    this.watcher.close();
    this.stopListening();
    this.thread.aio.loop.remove(this);
    if (this.spill !== undefined && this.spill !== this.ownSpill) this.thread.port.spill.give(this.spill);
    this.spill = undefined;
  }
}
