// A ublk device cannot always follow its node's size, and then holds it. Holds are counted beside the size, so they
// bind every thread, and every node that shares that size.
import { EngineError } from '../../config/errors.js';
import type { BlockNode } from './node.js';
import type { SharedSize } from './size.js';

/** The indexes in `SharedSize.holds`. */
const Count = { 'no-shrink': 0, fixed: 1 } as const;

export type SizeHold = keyof typeof Count;

/** Returns the function that ends the hold. */
export function holdSize({ holds }: SharedSize, hold: SizeHold): () => void {
  Atomics.add(holds, Count[hold], 1);
  return () => void Atomics.sub(holds, Count[hold], 1);
}

/** For the resizes that users ask for. What a format does with the unused end of its file is not held. */
export function checkSizeHolds({ name, size, driver }: BlockNode, wantedBytes: number): void {
  const isHeld = (hold: SizeHold): boolean => Atomics.load(driver.size.holds, Count[hold]) > 0;
  const refuse = (reason: string): never => {
    throw new EngineError('EBUSY', `Node "${name}" ${reason}. Delete that export first.`);
  };
  if (wantedBytes !== size && isHeld('fixed'))
    refuse(
      'cannot be resized under a ublk export with recovery=on, whose device is recovered only at its present size',
    );
  if (wantedBytes < size && isHeld('no-shrink'))
    refuse('cannot shrink under a ublk export, whose device would keep its size');
}
