import test from 'ava';
import fc from 'fast-check';
import { Backlog } from '../../../dist/engine/jobs/backlog.js';

const GRANULE = 4;
const SIZE = 100 * GRANULE + 1;
const range = fc.tuple(fc.nat(SIZE), fc.nat(SIZE)).map((ends) => ends.sort((left, right) => left - right));

test('a backlog agrees with a list of bytes', (t) => {
  const property = fc.property(fc.array(fc.tuple(fc.boolean(), range)), range, (changes, [from, to]) => {
    const backlog = Backlog.create(SIZE, GRANULE);
    const model = Array(SIZE).fill(false);
    for (const [adds, [start, end]] of changes) {
      backlog[adds ? 'add' : 'delete'](start, end);
      if (start < end) model.fill(adds, start - (start % GRANULE), Math.ceil(end / GRANULE) * GRANULE);
    }
    const seen = Array(SIZE).fill(false);
    for (const run of backlog.runs(from, to)) seen.fill(true, ...run);
    t.is(seen.slice(from, to).join(), model.slice(from, to).join());
    t.is(backlog.bytes, model.filter(Boolean).length);
  });
  fc.assert(property, { seed: 1, numRuns: 200 });
});

test('the backlog of a huge disk stays within 32 MiB', (t) => {
  const backlog = Backlog.create(2 ** 52, 512);
  backlog.add(2 ** 52 - 1, 2 ** 52);
  t.true(backlog.record.memory.byteLength < 33 * 2 ** 20);
  t.is(backlog.find(0, 2 ** 52), 2 ** 52 - backlog.granuleBytes);
});
