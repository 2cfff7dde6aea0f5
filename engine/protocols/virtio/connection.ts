import { EngineError } from '../../../config/errors.js';
import type { IoBuffer } from '../../aio/buffer.js';
import type { EventLoop } from '../../aio/event-loop.js';
import { Queue } from '../../queue.js';
import { Range, RANGE_UNMAP, RequestStatus, RequestType, SECTOR_BYTES } from '../../virtio/layout.js';
import { ConnectionLost, type Link } from '../remote/session.js';
import type { Device } from './device.js';
import { DriverQueue, type QueueListener } from './queue.js';

/** How often in one timeout the device's silence is looked at. */
const CHECKS_PER_TIMEOUT = 4;
const MEMORY_LOST = 'it cut the shared memory short';

/** It keeps to the device's `Shape`. Reads and writes have a buffer. */
export interface Request {
  type: number;
  offset: number;
  length: number;
  buffer?: IoBuffer | undefined;
  mayUnmap?: boolean;
}

interface Pending {
  request: Request;
  resolve: () => void;
  reject: (error: EngineError) => void;
}

/** Requests to one running device. Data is copied through the slots, so the device never reaches a caller's buffer. */
export class Connection implements Link<Request, void>, QueueListener {
  ended: Promise<void> = Promise.resolve();
  private readonly queue: DriverQueue;
  private readonly running: (Pending | undefined)[];
  /** The last one freed is used first, so that a light load touches little memory. */
  private readonly freeSlots: number[];
  private readonly waiting = new Queue<Pending>();
  private readonly watchdog: NodeJS.Timeout;
  private silentChecks = 0;
  private loss: ConnectionLost | undefined;

  constructor(
    loop: EventLoop,
    private readonly device: Device,
    timeoutMs: number,
  ) {
    this.queue = new DriverQueue(loop, device.queueSetup, this);
    this.running = Array.from({ length: this.queue.slotCount }, () => undefined);
    this.freeSlots = [...this.running.keys()].reverse();
    this.watchdog = setInterval(() => {
      if (this.freeSlots.length === this.running.length) return;
      // Answers may have come with no interrupt, or while this thread was held up.
      loop.wake();
      if (++this.silentChecks > CHECKS_PER_TIMEOUT)
        this.onFault(`it has answered nothing for ${timeoutMs / 1000} s`);
    }, timeoutMs / CHECKS_PER_TIMEOUT).unref();
  }

  get isLost(): boolean {
    return this.loss !== undefined;
  }

  send(request: Request): Promise<void> {
    if (this.loss !== undefined) return Promise.reject(this.loss);
    return new Promise((resolve, reject) => {
      const slot = this.freeSlots.pop();
      if (slot === undefined) this.waiting.push({ request, resolve, reject });
      else this.start(slot, { request, resolve, reject });
    });
  }

  close(): Promise<void> {
    this.onFault('it is closed');
    return this.ended;
  }

  onAnswer(slot: number, status: number): void {
    const { request, resolve, reject } = this.running[slot]!;
    if (status === RequestStatus.ok && request.type === RequestType.read)
      request.buffer!.copyFrom(this.queue.data(slot, request.length));
    if (this.device.mapping.isDamaged) {
      this.onFault(MEMORY_LOST);
      return;
    }
    this.silentChecks = 0;
    if (status === RequestStatus.ok) resolve();
    else if (status === RequestStatus.ioError) reject(new EngineError('EIO', 'it reported an I/O error'));
    else reject(new EngineError('ENOTSUP', 'it does not support the request'));
    this.running[slot] = undefined;
    const next = this.waiting.shift();
    if (next === undefined) this.freeSlots.push(slot);
    else this.start(slot, next);
  }

  onFault(reason: string): void {
    if (this.loss !== undefined) return;
    const loss = (this.loss = new ConnectionLost(
      'EIO',
      this.device.mapping.isDamaged ? MEMORY_LOST : reason,
    ));
    clearInterval(this.watchdog);
    this.queue.stop();
    this.ended = this.device.close();
    for (const pending of this.running.splice(0)) pending?.reject(loss);
    while (this.waiting.length > 0) this.waiting.shift()!.reject(loss);
  }

  private start(slot: number, pending: Pending): void {
    const { queue } = this;
    const { type, offset, length, buffer, mayUnmap } = pending.request;
    this.running[slot] = pending;
    if (type === RequestType.discard || type === RequestType.writeZeroes) {
      const range = queue.data(slot, Range.bytes);
      range.setU64(Range.sector, offset / SECTOR_BYTES);
      range.setU32(Range.sectorCount, length / SECTOR_BYTES);
      range.setU32(Range.flags, mayUnmap === true ? RANGE_UNMAP : 0);
      queue.submit(slot, type, 0, Range.bytes);
    } else {
      if (type === RequestType.write) queue.data(slot, length).copyFrom(buffer!);
      queue.submit(slot, type, offset, length);
    }
  }
}
