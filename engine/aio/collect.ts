/** Twice the growth of external memory at which V8 starts a collection. */
const BALLAST_BYTES = 128 * 1024 * 1024;

/**
 * Has V8 start an incremental collection of this thread's heap. V8 does not count a SharedArrayBuffer as pressure, so
 * one that is no longer used can keep its pages for minutes. It does count an ArrayBuffer, which costs nothing untouched.
 */
export function promptCollection(): void {
  try {
    new ArrayBuffer(BALLAST_BYTES);
  } catch {
    // Out of address space. V8 has then collected all that it can.
  }
}
