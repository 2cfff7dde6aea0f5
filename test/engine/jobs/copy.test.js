import { setImmediate } from 'node:timers/promises';
import test from 'ava';
import fc from 'fast-check';
import { BufferPool } from '../../../dist/engine/aio/buffer-pool.js';
import { copyRange } from '../../../dist/engine/jobs/copy.js';

const buffers = new BufferPool();
const OLD = 0xee;
const DEFAULTS = {
  start: 0,
  unitBytes: 4096,
  zeroes: 'unmap',
  parallelRequests: 4,
  inOrder: true,
  onProgress() {},
};

/** Runs of a kind: `hole`, `zeroes` that are stored, or `data`. */
function sourceOf(runs) {
  const bytes = Buffer.concat(
    runs.map(([kind, length], index) => Buffer.alloc(length, kind === 'data' ? index + 1 : 0)),
  );
  return {
    bytes,
    size: bytes.length,
    read: async (offset, buffer) => buffer.copyFrom(bytes.subarray(offset, offset + buffer.length)),
    async blockStatus(offset, length) {
      let end = 0;
      const [kind] = runs.find(([, runLength]) => (end += runLength) > offset);
      return { length: Math.min(length, end - offset), data: kind !== 'hole', zero: kind === 'hole' };
    },
  };
}

test('any layout is copied exactly, in whole units, and no unit of zeroes is written as data', async (t) => {
  const run = fc.tuple(fc.constantFrom('hole', 'zeroes', 'data'), fc.integer({ min: 1, max: 700_000 }));
  const settings = fc.record({
    unitBytes: fc.constantFrom(1536, 65536, 2 ** 21),
    zeroes: fc.constantFrom('skip', 'unmap', 'write'),
    inOrder: fc.boolean(),
  });
  const property = fc.asyncProperty(fc.array(run, { maxLength: 8 }), settings, async (runs, options) => {
    const source = sourceOf(runs);
    const end = source.size + 100;
    const copy = Buffer.alloc(end, options.zeroes === 'skip' ? 0 : OLD);
    let [sound, doneBytes] = [true, 0];
    const target = {
      async write(offset, buffer) {
        const first = buffer.slice(0, Math.min(buffer.length, options.unitBytes));
        sound &&= offset % options.unitBytes === 0 && (options.zeroes === 'write' || !first.isZero());
        buffer.copyTo(copy.subarray(offset));
      },
      writeZeroes: async (offset, length) => copy.fill(0, offset, offset + length),
    };
    const onProgress = (bytes) => void (doneBytes += bytes);
    await copyRange(source, target, { ...DEFAULTS, ...options, end, onProgress }, buffers);
    return sound && doneBytes === end && copy.equals(Buffer.concat([source.bytes], end));
  });
  await t.notThrowsAsync(fc.assert(property, { seed: 1, numRuns: 60 }));
});

test('a failure stops the copy, and is reported once no request is in flight', async (t) => {
  const source = sourceOf([['data', 32 << 20]]);
  let [inFlight, most, started] = [0, 0, 0];
  const target = {
    async write() {
      const fails = ++started === 6;
      most = Math.max(most, ++inFlight);
      await setImmediate();
      inFlight--;
      if (fails) throw new Error('full');
    },
  };
  await t.throwsAsync(copyRange(source, target, { ...DEFAULTS, end: source.size }, buffers), {
    message: 'full',
  });
  t.is(inFlight, 0);
  t.true(most <= DEFAULTS.parallelRequests && started < 16);
});
