import { setImmediate } from 'node:timers/promises';
import test from 'ava';
import { Backend } from '../../../dist/engine/block/backend.js';

const BUFFER = { length: 512 };

/** A backend whose reads finish when the test says so. */
function setUp() {
  const reads = [];
  const node = { name: 'disk', read: () => new Promise((resolve) => reads.push(resolve)) };
  return { reads, backend: new Backend(node, { writable: false, writethrough: false }) };
}

test('a drain waits for requests in flight, and holds new ones until the last resume', async (t) => {
  const { reads, backend } = setUp();
  let drained = false;
  void backend.read(0, BUFFER);
  void Promise.all([backend.drain(), backend.drain()]).then(() => (drained = true));
  void backend.read(0, BUFFER);
  await setImmediate();
  t.deepEqual([drained, reads.length], [false, 1]);
  reads[0]();
  backend.resume();
  await setImmediate();
  t.deepEqual([drained, reads.length], [true, 1]);
  backend.resume();
  await setImmediate();
  t.is(reads.length, 2);
});

test('closing fails held and later requests, and lets those in flight finish', async (t) => {
  const { reads, backend } = setUp();
  const inFlight = backend.read(0, BUFFER);
  void backend.drain();
  const held = backend.read(0, BUFFER);
  const closed = backend.close();
  await t.throwsAsync(held, { code: 'ENOTCONN' });
  reads[0]();
  await Promise.all([inFlight, closed]);
  await t.throwsAsync(backend.read(0, BUFFER), { code: 'ENOTCONN' });
});
