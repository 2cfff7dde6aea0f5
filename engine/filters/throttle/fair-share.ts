import { BUCKET_NAMES } from './buckets.js';

/** One member's figures for one bucket. Service is measured in the time that it takes to leak away. */
const Field = { servedMs: 0, dueMs: 1, count: 2 } as const;
const ROW_FIELDS = BUCKET_NAMES.length * Field.count;
/** Row 0 holds the furthest of each figure over all members. */
const FIRST_MEMBER_ROW = 1;
/** How long a member's claim to a bucket outlasts the time at which it meant to come back, for a busy host. */
const CLAIM_MS = 30;
/** How far one member may get ahead of another, so that turns need not be shorter than timers are. */
const LEAD_MS = 2;
/** The most that a member can catch up on after it was idle. */
const CREDIT_MS = 100;

/**
 * Decides who goes first when several wait for a bucket: whoever has had least of it. A member that stops asking
 * loses its claim by itself, so none can hold the others up. Threads race on these figures without atomics; a lost
 * update shifts one turn, and cannot affect a limit.
 */
export class FairShare {
  private readonly fields: Float64Array;
  /** How many rows were ever used, and then a flag for each member that `join` has handed out. */
  private readonly seats: Int32Array;

  static createMemory(memberCount: number): SharedArrayBuffer {
    return new SharedArrayBuffer((FIRST_MEMBER_ROW + memberCount) * (ROW_FIELDS * 8 + 4));
  }

  constructor(memory: SharedArrayBuffer) {
    const rowCount = memory.byteLength / (ROW_FIELDS * 8 + 4);
    this.fields = new Float64Array(memory, 0, rowCount * ROW_FIELDS);
    this.seats = new Int32Array(memory, this.fields.byteLength);
  }

  /** A new member, or undefined if there is no room. */
  join(): number | undefined {
    for (let member = FIRST_MEMBER_ROW; member < this.seats.length; member++) {
      if (Atomics.compareExchange(this.seats, member, 0, 1) !== 0) continue;
      // Every seat before this one is taken, so counting first uses gives the highest.
      if (member > Atomics.load(this.seats, 0)) Atomics.add(this.seats, 0, 1);
      return member;
    }
    return undefined;
  }

  /** Instead of `join`, where the members are known: the one with this index, from 0. They need not leave. */
  assign(index: number): number {
    const member = FIRST_MEMBER_ROW + index;
    for (let used; (used = Atomics.load(this.seats, 0)) < member;)
      Atomics.compareExchange(this.seats, 0, used, member);
    return member;
  }

  leave(member: number): void {
    Atomics.store(this.seats, member, 0);
  }

  /** The member is waiting for the bucket, and will ask again at `dueMs`. */
  claim(member: number, bucket: number, dueMs: number): void {
    this.fields[at(member, bucket, Field.dueMs)] = dueMs;
    const latest = at(0, bucket, Field.dueMs);
    this.fields[latest] = Math.max(this.fields[latest]!, dueMs);
  }

  /** Whether another member, who has had less, is about to ask for the bucket. */
  mustYield(member: number, bucket: number, nowMs: number): boolean {
    const { fields } = this;
    if (fields[at(0, bucket, Field.dueMs)]! + CLAIM_MS < nowMs) return false;
    const behindMs = this.servedMs(member, bucket) - LEAD_MS;
    for (let other = Atomics.load(this.seats, 0); other >= FIRST_MEMBER_ROW; other--) {
      const lateMs = nowMs - fields[at(other, bucket, Field.dueMs)]!;
      if (lateMs > -LEAD_MS && lateMs < CLAIM_MS && this.servedMs(other, bucket) < behindMs) return true;
    }
    return false;
  }

  serve(member: number, bucket: number, costMs: number): void {
    const startMs = this.servedMs(member, bucket);
    this.fields[at(member, bucket, Field.servedMs)] = startMs + costMs;
    const furthest = at(0, bucket, Field.servedMs);
    this.fields[furthest] = Math.max(this.fields[furthest]!, startMs);
  }

  private servedMs(member: number, bucket: number): number {
    const floorMs = this.fields[at(0, bucket, Field.servedMs)]! - CREDIT_MS;
    return Math.max(this.fields[at(member, bucket, Field.servedMs)]!, floorMs);
  }
}

function at(row: number, bucket: number, field: number): number {
  return row * ROW_FIELDS + bucket * Field.count + field;
}
