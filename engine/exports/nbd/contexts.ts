import type { Backend } from '../../block/backend.js';
import { AllocationFlag, BASE_ALLOCATION } from '../../nbd/protocol.js';

/** A run of bytes with the same flags in one context. */
export interface ContextExtent {
  length: number;
  flags: number;
}

/** A kind of block status that clients can ask for. */
export interface MetaContext {
  readonly name: string;
  /** The flags at `offset`, for at least 1 and at most `length` bytes. */
  describe(offset: number, length: number): Promise<ContextExtent>;
}

/** A client's choice of contexts travels between threads as the bits of one number. */
export function isChosen(choice: number, id: number): boolean {
  return Math.floor(choice / 2 ** id) % 2 === 1;
}

/** An export's contexts, at most 53. A context's id is its place in the list. */
export function contextsFor(
  backend: Backend,
  { allocationDepth }: { allocationDepth: boolean },
): MetaContext[] {
  const allocation: MetaContext = {
    name: BASE_ALLOCATION,
    async describe(offset, wanted) {
      const { length, data, zero } = await backend.blockStatus(offset, wanted);
      return { length, flags: (data ? 0 : AllocationFlag.hole) | (zero ? AllocationFlag.zero : 0) };
    },
  };
  const depthInChain: MetaContext = {
    name: 'qemu:allocation-depth',
    async describe(offset, wanted) {
      const { length, absent = false, depth = 0 } = await backend.blockStatus(offset, wanted);
      return { length, flags: absent ? 0 : depth + 1 };
    },
  };
  return [allocation, ...(allocationDepth ? [depthInChain] : [])];
}
