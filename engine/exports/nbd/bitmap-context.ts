import { DirtyBits } from '../../block/bitmaps/dirty-bits.js';
import { alignUp } from '../../block/offsets.js';
import type { ExportedBitmap } from '../export.js';
import type { MetaContext } from './contexts.js';

const DIRTY_FLAG = 1;

export function bitmapContext({ name, memory }: ExportedBitmap): MetaContext {
  const bits = new DirtyBits(memory);
  return {
    name: `qemu:dirty-bitmap:${name}`,
    describe(offset, length) {
      const dirty = bits.isDirty(offset);
      // From the next granule on: a write may have changed this one since, and an extent is never empty.
      const next = alignUp(offset + 1, bits.granularityBytes);
      const end = bits.find(!dirty, next, offset + length);
      return Promise.resolve({ length: end - offset, flags: dirty ? DIRTY_FLAG : 0 });
    },
  };
}
