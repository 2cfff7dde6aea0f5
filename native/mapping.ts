import { native, type Outcome } from './index.js';

/** The addon's record of one mapping, which covers whole pages of its file. */
export const MappingSlot = { start: 0, pageBytes: 16, damaged: 20, bytes: 24 } as const;

/** The addon's calls on memory that another process shares. For `engine/aio/` alone. */
interface NativeMappings {
  /** Returns the address of a `MappingSlot`. */
  mappingOpen(fd: number, offset: number, length: number, writable: 0 | 1): Outcome;
  mappingClose(slot: number): void;
  /** The address of a 32-bit count of the pages that were found missing, in any mapping. */
  mappingFaultCounter(): number;
  createMemoryFd(): Outcome;
  /** The buffer owns nothing, and the addresses need not be mapped. */
  viewAddresses(address: number, length: number): ArrayBuffer;
}

export const mappings = native as unknown as NativeMappings;
