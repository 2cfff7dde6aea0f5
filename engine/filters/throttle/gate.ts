import type { NodeSignals } from '../../block/node-signals.js';
import { sharedNowMs } from '../../monitoring/clock.js';
import { Queue } from '../../queue.js';
import { type Buckets, BUCKETS_OF, type Direction } from './buckets.js';
import type { FairShare } from './fair-share.js';

/** A waiting gate looks this often for new limits and for a drain, which other threads bring about. */
const LOOK_AGAIN_MS = 20;
const YIELD_MS = 1;

export interface Seat {
  share: FairShare;
  member: number;
}

/** Where one node's reads, or its writes, wait on one thread. They pass in the order they came. */
export class Gate {
  private readonly waiting = new Queue<{ bytes: number; admit: () => void }>();
  private readonly bucketsInUse: readonly number[];

  /** The seats are the node's among the group's nodes, and this gate's among the node's gates. */
  constructor(
    direction: Direction,
    private readonly buckets: Buckets,
    private readonly seats: readonly Seat[],
    private readonly signals: NodeSignals,
  ) {
    this.bucketsInUse = BUCKETS_OF[direction];
  }

  /** Returns a promise only if the request has to wait. */
  enter(bytes: number): Promise<void> | undefined {
    if (this.waiting.length === 0 && this.isOpen()) {
      this.charge(bytes, 1);
      return undefined;
    }
    return new Promise((admit) => {
      this.waiting.push({ bytes, admit });
    });
  }

  /** For a request that entered and then did nothing. */
  refund(bytes: number): void {
    this.charge(bytes, -1);
  }

  private readonly admitWaiting = (): void => {
    while (this.waiting.length > 0 && this.isOpen()) {
      const { bytes, admit } = this.waiting.shift()!;
      this.charge(bytes, 1);
      admit();
    }
  };

  /** When it is not, `admitWaiting` will run later. So a timer is set exactly while requests wait. */
  private isOpen(): boolean {
    if (this.signals.isHurried) return true;
    const nowMs = sharedNowMs();
    let [blocker, dueMs] = [-1, nowMs];
    for (const bucket of this.bucketsInUse) {
      if (!this.buckets.isLimited(bucket)) continue;
      let opensAtMs = this.buckets.opensAtMs(bucket);
      if (opensAtMs <= nowMs && this.mustYield(bucket, nowMs)) opensAtMs = nowMs + YIELD_MS;
      if (opensAtMs > dueMs) [blocker, dueMs] = [bucket, opensAtMs];
    }
    if (blocker < 0) return true;
    // Only that bucket: a claim on one that it could not use would keep it from the others.
    for (const { share, member } of this.seats) share.claim(member, blocker, dueMs);
    setTimeout(this.admitWaiting, Math.min(Math.ceil(dueMs - nowMs), LOOK_AGAIN_MS));
    return false;
  }

  private mustYield(bucket: number, nowMs: number): boolean {
    return this.seats.some(({ share, member }) => share.mustYield(member, bucket, nowMs));
  }

  private charge(bytes: number, sign: 1 | -1): void {
    // What a drain lets through is free. As a debt, it could stall the group's other nodes for minutes.
    if (this.signals.isHurried) return;
    const nowMs = sharedNowMs();
    for (const bucket of this.bucketsInUse) {
      if (!this.buckets.isLimited(bucket)) continue;
      const costMs = this.buckets.pour(bucket, bytes, nowMs, sign);
      for (const { share, member } of this.seats) share.serve(member, bucket, costMs);
    }
  }
}
