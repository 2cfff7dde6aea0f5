import type { ThrottleLimits } from '../../../config/schemas/throttle.js';

export const BUCKET_NAMES = [
  'bps-total',
  'bps-read',
  'bps-write',
  'iops-total',
  'iops-read',
  'iops-write',
] as const;
const FIRST_IOPS_BUCKET = BUCKET_NAMES.indexOf('iops-total');

export type Direction = 'read' | 'write';

/** The buckets that a request pours into. */
export const BUCKETS_OF: Record<Direction, readonly number[]> = {
  read: bucketsFor('read'),
  write: bucketsFor('write'),
};

/** One bucket's 8-byte words. A level is kept as the time when it will have leaked away, in nanoseconds. */
const Word = { rate: 0, burstRate: 1, slackMs: 2, emptyAt: 3, burstEmptyAt: 4, count: 5 } as const;
const IOPS_SIZE_WORD = BUCKET_NAMES.length * Word.count;
/** How far ahead of a rate requests may run. It is what a late timer loses nothing to. */
const SLACK_MS = 100;
/** About 30 years, which keeps the times within 64 bits. */
const LONGEST_COST_MS = 1e12;

function bucketsFor(direction: Direction): number[] {
  return BUCKET_NAMES.flatMap((name, bucket) =>
    name.endsWith('total') || name.endsWith(direction) ? [bucket] : [],
  );
}

/** A throttle group's leaky buckets, which every thread looks at and pours into without a lock. */
export class Buckets {
  private readonly numbers: Float64Array;
  private readonly times: BigInt64Array;

  constructor(readonly memory = new SharedArrayBuffer((IOPS_SIZE_WORD + 1) * 8)) {
    this.numbers = new Float64Array(memory);
    this.times = new BigInt64Array(memory);
  }

  /** Sets checked limits, and empties the buckets. */
  configure(limits: Required<ThrottleLimits>): void {
    this.numbers[IOPS_SIZE_WORD] = limits['iops-size'];
    BUCKET_NAMES.forEach((name, bucket) => {
      const base = bucket * Word.count;
      const [rate, max, seconds] = [limits[name], limits[`${name}-max`], limits[`${name}-max-length`]];
      this.numbers[base + Word.rate] = rate;
      this.numbers[base + Word.burstRate] = seconds > 1 ? max : 0;
      this.numbers[base + Word.slackMs] = max === 0 ? SLACK_MS : (1000 * max * seconds) / rate;
      Atomics.store(this.times, base + Word.emptyAt, 0n);
      Atomics.store(this.times, base + Word.burstEmptyAt, 0n);
    });
  }

  isLimited(bucket: number): boolean {
    return this.numbers[bucket * Word.count + Word.rate] !== 0;
  }

  /** When the bucket will take another request, of any size. */
  opensAtMs(bucket: number): number {
    const base = bucket * Word.count;
    const steadyMs = this.timeMs(base + Word.emptyAt) - this.numbers[base + Word.slackMs]!;
    return Math.max(steadyMs, this.timeMs(base + Word.burstEmptyAt) - SLACK_MS);
  }

  /** Pours a request in, or with a `sign` of -1 takes it out. Returns how long it takes to leak away. */
  pour(bucket: number, bytes: number, nowMs: number, sign: 1 | -1): number {
    const base = bucket * Word.count;
    const iopsSize = this.numbers[IOPS_SIZE_WORD]!;
    const operations = iopsSize === 0 ? 1 : Math.max(1, bytes / iopsSize);
    const units = sign * (bucket < FIRST_IOPS_BUCKET ? bytes : operations);
    this.raise(base + Word.burstEmptyAt, units, this.numbers[base + Word.burstRate]!, nowMs);
    return this.raise(base + Word.emptyAt, units, this.numbers[base + Word.rate]!, nowMs);
  }

  private timeMs(word: number): number {
    return Number(Atomics.load(this.times, word)) / 1e6;
  }

  private raise(word: number, units: number, rate: number, nowMs: number): number {
    if (rate === 0) return 0;
    const costMs = (1000 * units) / rate;
    for (;;) {
      const old = Atomics.load(this.times, word);
      const emptyAtMs = Math.min(Math.max(Number(old) / 1e6, nowMs) + costMs, nowMs + LONGEST_COST_MS);
      const next = BigInt(Math.round(Math.max(emptyAtMs, 0) * 1e6));
      if (Atomics.compareExchange(this.times, word, old, next) === old) return costMs;
    }
  }
}
