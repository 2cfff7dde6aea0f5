import { check, native } from '../../native/index.js';

export const Interest = { none: 0, readable: 1, writable: 2 } as const;

/**
 * Calls back from Node's event loop for as long as a descriptor is ready, and once if it fails.
 * It makes the descriptor non-blocking. Close the watcher before the descriptor.
 */
export class Watcher {
  private handle: number | undefined;

  /** With `closesWithThread`, the descriptor is closed if the thread ends while it is watched. */
  constructor(fd: number, onReady: () => void, closesWithThread = false) {
    this.handle = check(native.watchOpen(fd, onReady, closesWithThread ? 1 : 0), 'Cannot watch a descriptor');
    this.set(Interest.readable);
  }

  set(interest: number): void {
    if (this.handle !== undefined) check(native.watchSet(this.handle, interest), 'Cannot watch a descriptor');
  }

  close(): void {
    if (this.handle !== undefined) native.watchClose(this.handle);
    this.handle = undefined;
  }
}
