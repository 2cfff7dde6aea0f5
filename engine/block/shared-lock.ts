import type { Thread } from '../thread.js';
import { deaths, keepRepaired, type Repairable } from './repair.js';

/** A cache line for each stripe. */
const STRIPE_WORDS = 16;
/** Only the first stripe has `deathCount`: that of the last wipe. */
const Word = { arrived: 0, left: 1, sleepers: 2, deathCount: 3 } as const;
/** Both counters hold exclusive holders in their low half and shared holders in their high half. */
const Ticket = { exclusive: 1, shared: 1 << 16 } as const;
const EXCLUSIVE_MASK = Ticket.shared - 1;
/** Neighbouring bytes share a stripe in runs of this size, which is a multiple of every alignment. */
const RUN_BYTES = 256 * 1024;

export type LockMode = keyof typeof Ticket;

interface Waiter {
  base: number;
  mode: LockMode;
  /** The tickets that must leave first. */
  ahead: number;
}

/**
 * A reader-writer lock over byte ranges, shared by all threads and awaited without blocking any.
 * Ranges hash to stripes, so distant ones may wait for each other. Holders are served in order of arrival.
 * It is not re-entrant. What a dead thread held, or waited for, is given up when the survivors repair it.
 */
export class SharedLock implements Repairable {
  private readonly words: Int32Array;
  private readonly stripeCount: number;
  /** The tickets that this instance holds, by stripe. */
  private readonly held: Int32Array;
  private readonly waiters = new Set<Waiter>();

  static createMemory(stripeCount = 1): SharedArrayBuffer {
    return new SharedArrayBuffer(stripeCount * STRIPE_WORDS * 4);
  }

  constructor(
    private readonly thread: Thread,
    memory: SharedArrayBuffer,
  ) {
    this.words = new Int32Array(memory);
    this.stripeCount = this.words.length / STRIPE_WORDS;
    this.held = new Int32Array(this.stripeCount);
    // No survivor had it at the last repair, so nobody is using it.
    if (Atomics.load(this.words, Word.deathCount) < deaths.count) this.wipe();
    keepRepaired(this);
  }

  /** Runs `action` while nobody else holds any part of the lock. */
  holdAll<T>(action: () => Promise<T>): Promise<T> {
    return this.hold('exclusive', 0, this.stripeCount * RUN_BYTES, action);
  }

  async hold<T>(mode: LockMode, offset: number, length: number, action: () => Promise<T>): Promise<T> {
    const firstRun = Math.floor(offset / RUN_BYTES);
    const count = Math.min(this.stripeCount, Math.ceil((offset + length) / RUN_BYTES) - firstRun);
    const first = firstRun % this.stripeCount;
    const wrapped = Math.max(0, first + count - this.stripeCount);
    // Everyone takes stripes in rising order, so no two holders can wait for each other.
    for (let index = 0; index < count; index++) {
      const turn = this.arrive(index < wrapped ? index : first + index - wrapped, mode);
      if (turn !== undefined) await turn;
    }
    try {
      return await action();
    } finally {
      for (let index = 0; index < count; index++) this.leave((first + index) % this.stripeCount, mode);
    }
  }

  wipe(): void {
    this.words.fill(0);
    Atomics.store(this.words, Word.deathCount, deaths.count);
  }

  restateHoldings(): void {
    this.held.forEach((tickets, stripe) =>
      Atomics.add(this.words, stripe * STRIPE_WORDS + Word.arrived, tickets),
    );
  }

  restateWaits(): void {
    for (const waiter of this.waiters) {
      waiter.ahead = Atomics.add(this.words, waiter.base + Word.arrived, Ticket[waiter.mode]);
      Atomics.add(this.words, waiter.base + Word.sleepers, 1);
    }
  }

  /** Returns a promise only if there is something to wait for. */
  private arrive(stripe: number, mode: LockMode): Promise<void> | undefined {
    const { words } = this;
    const base = stripe * STRIPE_WORDS;
    const ahead = Atomics.add(words, base + Word.arrived, Ticket[mode]);
    if (this.tryTake(stripe, mode, ahead)) return undefined;
    const waiter = { base, mode, ahead };
    this.waiters.add(waiter);
    Atomics.add(words, base + Word.sleepers, 1);
    return this.thread.aio.loop.until(() => {
      if (!this.tryTake(stripe, mode, waiter.ahead)) return false;
      this.waiters.delete(waiter);
      Atomics.sub(words, base + Word.sleepers, 1);
      return true;
    });
  }

  private tryTake(stripe: number, mode: LockMode, ahead: number): boolean {
    const mask = mode === 'shared' ? EXCLUSIVE_MASK : -1;
    if (((Atomics.load(this.words, stripe * STRIPE_WORDS + Word.left) ^ ahead) & mask) !== 0) return false;
    this.held[stripe]! += Ticket[mode];
    return true;
  }

  private leave(stripe: number, mode: LockMode): void {
    const base = stripe * STRIPE_WORDS;
    this.held[stripe]! -= Ticket[mode];
    Atomics.add(this.words, base + Word.left, Ticket[mode]);
    if (Atomics.load(this.words, base + Word.sleepers) > 0) this.thread.port.wakeAll();
  }
}
