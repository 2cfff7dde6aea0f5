import { performance } from 'node:perf_hooks';

/** Added to this thread's `performance.now()`, it gives `sharedNowMs()`. */
export const CLOCK_ORIGIN_MS = Math.max(
  // A reading that the scheduler interrupted comes out low.
  ...Array.from({ length: 3 }, () => Number(process.hrtime.bigint()) / 1e6 - performance.now()),
);

/** A monotonic time that all threads agree on. */
export function sharedNowMs(): number {
  return CLOCK_ORIGIN_MS + performance.now();
}
