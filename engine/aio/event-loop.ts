import { performance } from 'node:perf_hooks';
import { nextTick } from 'node:process';
import { native } from '../../native/index.js';
import type { Doorbell } from './doorbell.js';
import { PollBudget, type PollSettings } from './poll-budget.js';
import { Watcher } from './watcher.js';

/** Something that the loop asks for work on every turn. */
export interface Source {
  /** Does the work that is ready, without waiting. Returns whether there was any. */
  poll(): boolean;
  /** While the loop sleeps, new work must wake it. One more `poll` follows `setAsleep(true)`. */
  setAsleep?(asleep: boolean): void;
}

/** How long the loop may keep Node's timers, sockets and messages waiting. */
const SLICE_MS = 1;

const resolved = Promise.resolve();

/**
 * Runs a thread's sources inside Node's event loop. A turn polls every source, and then lets all the promises
 * that this settled run on, so that the requests they issue make one batch in the next turn.
 * Out of work, it spins for its `PollBudget` and then sleeps on the doorbell's eventfd.
 */
export class EventLoop {
  readonly budget: PollBudget;
  /** Goes up with every turn that found work. */
  turnCount = 0;
  /** Requests that another thread is spending CPU on for this one. Spinning meanwhile could take that CPU. */
  delegatedCount = 0;
  private sources: Source[] = [];
  private listeners: (() => void)[] = [];
  private conditions: (() => boolean)[] = [];
  private deferred: (() => void)[] = [];
  private readonly watcher: Watcher;
  private state: 'asleep' | 'awake' | 'closed' = 'awake';
  private sliceStartMs = 0;
  /** When the loop ran out of work, or 0 while it has some. */
  private idleSinceMs = 0;

  constructor(
    readonly doorbell: Doorbell,
    polling: PollSettings,
  ) {
    this.budget = new PollBudget(polling);
    this.watcher = new Watcher(doorbell.eventFd, () => {
      native.clearEventFd(doorbell.eventFd);
      this.wake();
    });
    this.afterPromises();
  }

  add(source: Source): void {
    this.sources = [...this.sources, source];
    source.setAsleep?.(this.state === 'asleep');
    this.wake();
  }

  remove(source: Source): void {
    this.sources = this.sources.filter((other) => other !== source);
  }

  /** Calls `listener` whenever the doorbell has rung. Returns the function that stops that. */
  onRing(listener: () => void): () => void {
    this.listeners = [...this.listeners, listener];
    this.doorbell.ring();
    return () => {
      this.listeners = this.listeners.filter((other) => other !== listener);
    };
  }

  /** Waits for a condition on shared memory. Whoever makes it true must ring this loop's doorbell. */
  until(condition: () => boolean): Promise<void> {
    if (condition()) return resolved;
    return new Promise((resolve) => {
      this.conditions.push(() => condition() && (resolve(), true));
    });
  }

  /** Calls back as the next turn starts: after every promise has run on, and before the ring submits. */
  defer(callback: () => void): void {
    this.deferred.push(callback);
    this.wake();
  }

  /** Makes sure that a turn is coming. */
  wake(): void {
    if (this.state !== 'asleep') return;
    this.state = 'awake';
    this.notify(false);
    this.sliceStartMs = performance.now();
    this.afterPromises();
  }

  close(): void {
    this.state = 'closed';
    this.doorbell.setAsleep(false);
    this.watcher.close();
  }

  // A tick that a promise callback queues runs only once no promise callback is left.
  private afterPromises(): void {
    void resolved.then(this.queueTurn);
  }

  private readonly queueTurn = (): void => {
    nextTick(this.turn);
  };

  private readonly startSlice = (): void => {
    this.sliceStartMs = performance.now();
    this.turn();
  };

  private readonly turn = (): void => {
    while (this.state === 'awake') {
      const nowMs = performance.now();
      if (nowMs - this.sliceStartMs > SLICE_MS) {
        setImmediate(this.startSlice);
        return;
      }
      if (this.poll() || (this.isOutOfPatience(nowMs) && !this.fallAsleep())) {
        if (this.idleSinceMs !== 0) this.budget.observe(nowMs - this.idleSinceMs);
        this.idleSinceMs = 0;
        this.turnCount++;
        this.afterPromises();
        return;
      }
    }
  };

  private isOutOfPatience(nowMs: number): boolean {
    this.idleSinceMs ||= nowMs;
    return this.delegatedCount > 0 || nowMs - this.idleSinceMs >= this.budget.currentMs;
  }

  /** Returns false, and stays awake, if work came in before the wake-ups were armed. */
  private fallAsleep(): boolean {
    this.notify(true);
    if (this.poll()) {
      this.notify(false);
      return false;
    }
    this.state = 'asleep';
    return true;
  }

  private notify(asleep: boolean): void {
    this.doorbell.setAsleep(asleep);
    for (const source of this.sources) source.setAsleep?.(asleep);
  }

  private poll(): boolean {
    let worked = this.doorbell.answer();
    if (worked) {
      for (const listener of this.listeners) listener();
      if (this.conditions.length > 0) this.conditions = this.conditions.filter((isMet) => !isMet());
    }
    if (this.deferred.length > 0) {
      for (const callback of this.deferred.splice(0)) callback();
      worked = true;
    }
    for (const source of this.sources) worked = source.poll() || worked;
    return worked;
  }
}
