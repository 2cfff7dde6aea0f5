import { setImmediate } from 'node:timers/promises';

const SLICE_MS = 4;

/** Keeps a long computation from holding its thread. Awaiting I/O is not enough: a cached read finishes at once. */
export class Pacer {
  private sliceStartMs = performance.now();

  async pause(): Promise<void> {
    if (performance.now() - this.sliceStartMs < SLICE_MS) return;
    await setImmediate();
    this.sliceStartMs = performance.now();
  }
}
