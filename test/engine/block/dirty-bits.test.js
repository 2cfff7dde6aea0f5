import test from 'ava';
import fc from 'fast-check';
import { DirtyBits, maxCoveredBytes } from '../../../dist/engine/block/bitmaps/dirty-bits.js';

const GRANULE = 512;
const GRANULES = 200;
const END = GRANULE * GRANULES;
const offset = fc.integer({ min: 0, max: END - 1 });

test('a bitmap agrees with an array of flags, also through another view of its memory', (t) => {
  const steps = fc.array(fc.tuple(fc.boolean(), offset, offset), { maxLength: 12 });
  const property = fc.property(steps, offset, (changes, start) => {
    const bits = DirtyBits.create(GRANULE);
    const other = new DirtyBits(bits.memory);
    const flags = Array(GRANULES).fill(false);
    for (const [dirty, ...ends] of changes) {
      const [from, to] = ends.sort((a, b) => a - b);
      bits[dirty ? 'set' : 'clear'](from, to - from);
      if (to > from) flags.fill(dirty, Math.floor(from / GRANULE), Math.ceil(to / GRANULE));
    }
    const merged = DirtyBits.create(GRANULE);
    merged.merge(other, END);
    for (const view of [other, other.copy(), merged]) {
      t.is(view.count(END), flags.filter(Boolean).length * GRANULE);
      for (const dirty of [true, false]) {
        const index = flags.indexOf(dirty, Math.floor(start / GRANULE));
        t.is(view.find(dirty, start, END), index < 0 ? END : Math.max(start, index * GRANULE));
      }
    }
  });
  fc.assert(property, { seed: 1, numRuns: 150 });
});

test('what lies beyond the limit of a bitmap counts as dirty', (t) => {
  const bits = DirtyBits.create(GRANULE);
  const limit = maxCoveredBytes(GRANULE);
  t.deepEqual(bits.nextDirty(0, limit + END), { offset: limit, length: END });
  t.is(bits.count(limit + END), END);
  bits.set(limit - 1, END);
  t.deepEqual(bits.nextDirty(limit - END, limit + END), { offset: limit - GRANULE, length: END + GRANULE });
});
