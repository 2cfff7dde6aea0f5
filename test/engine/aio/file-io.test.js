import { closeSync, openSync, readFileSync } from 'node:fs';
import { constants } from 'node:os';
import test from 'ava';
import { IoBuffer } from '../../../dist/engine/aio/buffer.js';
import { AioContext } from '../../../dist/engine/aio/context.js';
import { Doorbell } from '../../../dist/engine/aio/doorbell.js';
import { PageCacheIo } from '../../../dist/engine/aio/page-cache-io.js';
import { DEFAULT_POLLING, PollBudget } from '../../../dist/engine/aio/poll-budget.js';
import { assertSameBytes, seeded } from '../../helpers/model.js';
import { GIB, MIB, scratch } from '../../helpers/scratch.js';

function setUp(t, size) {
  const path = scratch(t).file('file', size);
  const fd = openSync(path, 'r+');
  const doorbell = new Doorbell().install();
  const aio = new AioContext(doorbell, DEFAULT_POLLING);
  t.teardown(() => {
    aio.close();
    closeSync(doorbell.eventFd);
    closeSync(fd);
  });
  return { path, fd, aio };
}

const paths = {
  'the ring': (aio) => aio.requireRing(),
  'the thread pool': (aio) => aio.pool,
  'the page cache short cut': (aio) => new PageCacheIo(aio.loop, aio.pool, false),
};

for (const [name, choose] of Object.entries(paths)) {
  test(`${name} agrees with plain system calls, with more requests at once than the rings hold`, async (t) => {
    const { path, fd, aio } = setUp(t, 0);
    const io = choose(aio);
    const expected = seeded(1).bytes(5000 * 100);
    const [source, target] = [IoBuffer.allocate(expected.length), IoBuffer.allocate(expected.length)];
    source.copyFrom(expected);
    const offsets = Array.from({ length: 5000 }, (_, index) => index * 100);
    const written = await Promise.all(
      offsets.map((offset) => io.write(fd, source.slice(offset, 100), offset)),
    );
    t.deepEqual(new Set(written), new Set([100]));
    t.is(await io.dataSync(fd), 0);
    assertSameBytes(readFileSync(path), expected, 'the file');
    await Promise.all(offsets.map((offset) => io.read(fd, target.slice(offset, 100), offset)));
    assertSameBytes(target.bytes(), expected, 'what was read');
  });

  test(`${name} reaches offsets beyond 32 bits and reports errors as an errno`, async (t) => {
    const { fd, aio } = setUp(t, 0);
    const io = choose(aio);
    const buffer = IoBuffer.allocate(8);
    buffer.copyFrom(Buffer.from('far away'));
    t.is(await io.write(fd, buffer, 6 * GIB + 1), 8);
    t.is(await io.read(fd, buffer, 2 * GIB + 1), 8);
    t.true(buffer.isZero());
    t.is(await io.read(fd, buffer, 6 * GIB + 5), 4);
    t.is(buffer.bytes().toString('latin1', 0, 4), 'away');
    t.is(await io.read(99_999, buffer, 0), -constants.errno.EBADF);
  });
}

test('a slice cannot leave its buffer', (t) => {
  const buffer = IoBuffer.allocate(100).slice(10, 50);
  for (const [offset, length] of [
    [-1, 5],
    [0, 51],
    [50, 1],
    [5, -1],
    [NaN, 1],
  ]) {
    t.throws(() => buffer.slice(offset, length), { instanceOf: RangeError });
  }
  t.throws(() => buffer.copyFrom(Buffer.alloc(51)), { instanceOf: RangeError });
});

test('pooled buffers are aligned, apart from each other, reused, and taken back only once', (t) => {
  const { buffers } = setUp(t, 0).aio;
  const taken = [1, 4096, 4097, 70_000, MIB, 32 * MIB, 5].map((length) => buffers.take(length));
  taken.forEach((buffer, index) => buffer.bytes().fill(index));
  t.true(
    taken.every(
      (buffer, index) =>
        buffer.isAligned(4096) && buffer.bytes().at(0) === index && buffer.bytes().at(-1) === index,
    ),
  );
  buffers.give(taken[3]);
  t.throws(() => buffers.give(taken[3]));
  t.is(buffers.take(100_000).address, taken[3].address);
});

test('the busy wait grows for a quick client, up to its limit, and stops for a slow one', (t) => {
  const budget = new PollBudget({ maxNs: 50_000, grow: 2, shrink: 2 });
  for (let count = 0; count < 20; count++) budget.observe(0.045);
  t.is(budget.currentMs, 0.05);
  for (let count = 0; count < 200; count++) budget.observe(5);
  t.is(budget.currentMs, 0);
  const off = new PollBudget({ maxNs: 0, grow: 2, shrink: 2 });
  off.observe(0.001);
  t.is(off.currentMs, 0);
});
