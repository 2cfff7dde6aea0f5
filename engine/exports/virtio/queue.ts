import { constants } from 'node:os';
import { EngineError } from '../../../config/errors.js';
import { native } from '../../../native/index.js';
import type { BufferPool } from '../../aio/buffer-pool.js';
import type { EventLoop, Source } from '../../aio/event-loop.js';
import { Interest, Watcher } from '../../aio/watcher.js';
import type { Backend } from '../../block/backend.js';
import type { Thread } from '../../thread.js';
import { Feature, RequestStatus } from '../../virtio/layout.js';
import { badChain, ChainReader } from './chain.js';
import { BlockRequest, type RequestHost } from './request.js';
import { SplitRing } from './ring.js';
import type { GuestMemory, QueueSetup } from './transport.js';

/** Requests stay in the ring while those in flight cost this much, on one thread of one device. */
const MAX_COST_BYTES = 64 * 1024 * 1024;
/** Taken in one turn. With a short batch, the driver refills the ring while the next one runs. */
const BATCH_REQUESTS = 16;
const MEMORY_LOST = "part of the guest's memory is gone";

/** What the queues of one device on one thread have in common. */
export interface Disk {
  readonly thread: Thread;
  readonly backend: Backend;
  readonly blockBytes: number;
  readonly serial: Buffer;
  /** The sum of `BlockRequest.costBytes` in flight. */
  costBytes: number;
}

/** Serves one virtqueue. While the loop is awake it polls the ring, and tells the driver not to kick. */
export class RequestQueue implements Source, RequestHost {
  readonly backend: Backend;
  readonly buffers: BufferPool;
  readonly memory: GuestMemory;
  readonly blockBytes: number;
  readonly serial: Buffer;
  readonly writesThrough: boolean;
  private readonly loop: EventLoop;
  private readonly ring: SplitRing;
  private readonly chains: ChainReader;
  private readonly kicks: Watcher;
  private readonly requests: (BlockRequest | undefined)[];
  /** Heads that an earlier device left unfinished, newest first. */
  private readonly recovered: number[];
  private runningCount = 0;
  private isTaking = true;
  private isBroken = false;
  private stopped: Promise<number> | undefined;
  /** Set while it is stopping. */
  private onIdle: (() => void) | undefined;

  constructor(
    private readonly disk: Disk,
    private readonly setup: QueueSetup,
  ) {
    this.backend = disk.backend;
    this.buffers = disk.thread.aio.buffers;
    this.memory = setup.memory;
    this.blockBytes = disk.blockBytes;
    this.serial = disk.serial;
    this.writesThrough = (setup.features & Feature.flush) === 0n;
    this.loop = disk.thread.aio.loop;
    this.ring = new SplitRing(setup);
    this.chains = new ChainReader(setup.rings.descriptors, setup.memory);
    this.requests = Array.from({ length: setup.size }, () => undefined);
    this.recovered = setup.inflight?.recover(this.ring.publishedIndex).reverse() ?? [];
    if (setup.inflight !== undefined) this.ring.resumeAfter(this.recovered.length);
    this.kicks = new Watcher(setup.kickFd, this.onKick);
    this.loop.add(this);
    // An earlier device may have ended between publishing and interrupting.
    setup.interrupt();
  }

  /**
   * Takes no more requests. Resolves, with the index to go on from, once those in flight are answered and nothing
   * will touch the guest's memory again.
   */
  stop(): Promise<number> {
    return (this.stopped ??= this.windDown());
  }

  poll(): boolean {
    const published = this.publish();
    if (!this.hasWaiting()) {
      if (this.onIdle === undefined || this.runningCount > 0) return published;
      this.loop.remove(this);
      this.onIdle();
      return true;
    }
    if (this.disk.costBytes >= MAX_COST_BYTES) return published;
    try {
      this.takeBatch();
    } catch (error) {
      this.break(this.memory.isDamaged ? MEMORY_LOST : EngineError.from(error).message);
    }
    return true;
  }

  setAsleep(asleep: boolean): void {
    if (this.isTaking && this.onIdle === undefined) this.ring.wantKicks(asleep);
  }

  finish(request: BlockRequest, status: number): void {
    request.isInFlight = false;
    // Nothing counts what an idle request holds, and every head may have had thousands of segments.
    request.readable.clear();
    request.writable.clear();
    this.disk.costBytes -= request.costBytes;
    if (this.memory.isDamaged) {
      this.break(MEMORY_LOST);
    } else if (status === RequestStatus.ok || !this.isLeftForSuccessor) {
      this.ring.addUsed(request.head, request.answer(status));
      this.setup.inflight?.finished(request.head);
    }
    this.runningCount--;
    this.loop.wake();
  }

  /** Recovered requests count as taken, so a queue that is stopping still serves them. */
  private hasWaiting(): boolean {
    if (!this.isTaking) return false;
    return this.recovered.length > 0 || (this.onIdle === undefined && this.ring.countAvailable() > 0);
  }

  /** The export is going away, which is no reason to give the guest an I/O error if another can take over. */
  private get isLeftForSuccessor(): boolean {
    return this.backend.isClosed && this.setup.inflight !== undefined;
  }

  private takeBatch(): void {
    const { ring, recovered, disk } = this;
    if (this.isLeftForSuccessor) {
      this.isTaking = false;
    } else if (recovered.length > 0) {
      this.prepare(recovered.pop()!).start();
    } else {
      const count = ring.countAvailable();
      if (count > this.setup.size) throw badChain(`${count} requests are announced in a smaller queue`);
      for (let left = Math.min(count, BATCH_REQUESTS); left > 0 && disk.costBytes < MAX_COST_BYTES; left--) {
        const request = this.prepare(ring.peek());
        ring.advance();
        this.setup.inflight?.taken(request.head);
        request.start();
      }
    }
  }

  private prepare(head: number): BlockRequest {
    if (head >= this.setup.size) throw badChain(`descriptor ${head} is outside its table`);
    const request = (this.requests[head] ??= new BlockRequest(this, head));
    if (request.isInFlight) throw badChain(`descriptor ${head} is submitted twice`);
    this.chains.read(head, request);
    request.parse();
    if (this.memory.isDamaged) throw badChain(MEMORY_LOST);
    request.isInFlight = true;
    this.runningCount++;
    this.disk.costBytes += request.costBytes;
    return request;
  }

  private publish(): boolean {
    if (!this.ring.hasUnpublished) return false;
    const wantsInterrupt = this.ring.publish();
    this.setup.inflight?.published(this.ring.publishedIndex);
    if (wantsInterrupt) this.setup.interrupt();
    return true;
  }

  private readonly onKick = (): void => {
    const outcome = native.clearPassedEventFd(this.setup.kickFd);
    if (outcome < 0 && outcome !== -constants.errno.EAGAIN) this.break('its kick descriptor has failed');
    else if (this.memory.isDamaged) this.break(MEMORY_LOST);
    this.loop.wake();
  };

  private break(reason: string): void {
    if (this.isBroken) return;
    this.isBroken = true;
    this.isTaking = false;
    this.kicks.set(Interest.none);
    this.setup.onBroken(reason);
  }

  private async windDown(): Promise<number> {
    this.kicks.close();
    this.loop.wake();
    // Whoever serves the ring next may not poll it. This comes after waking the loop, which turns kicks off.
    this.setAsleep(true);
    await new Promise<void>((resolve) => (this.onIdle = resolve));
    return this.ring.nextAvailable;
  }
}
