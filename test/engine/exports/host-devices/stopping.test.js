import { setImmediate } from 'node:timers/promises';
import test from 'ava';
import { VduseServer } from '../../../../dist/engine/exports/vduse/server.js';

test('a VDUSE server that is told twice to stop waits for its requests both times', async (t) => {
  const server = new VduseServer({ thread: {}, backend: {} }, { blockBytes: 512, serial: '' });
  let finish;
  const stopped = new Promise((resolve) => (finish = resolve));
  server.queues.set(0, { stop: () => stopped });
  const stops = [server.stop(), server.stop()];
  t.is(await Promise.race([...stops, setImmediate('waiting')]), 'waiting');
  finish(7);
  t.deepEqual(await Promise.all(stops), [[[0, 7]], [[0, 7]]]);
});
