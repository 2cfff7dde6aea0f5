import { once } from 'node:events';
import test from 'ava';
import { iothreads, startEngine } from '../../../helpers/engine.js';
import { scratch } from '../../../helpers/scratch.js';
import { DATA, FrontEnd, OK, Queue, Type } from './_front-end.js';
import { guestMappings, vhostExport } from './_setup.js';

test.serial('queues resume in place when their thread dies, and answer each request once', async (t) => {
  const path = scratch(t).path('vhost.sock');
  const engine = await startEngine(t, {
    objects: iothreads('a', 'b'),
    blockdevs: [{ 'node-name': 'disk', driver: 'null-co', 'latency-ns': 4e8 }],
    exports: [vhostExport(path, { 'num-queues': 2, iothread: ['a', 'b'] })],
  });
  const [front, first] = await FrontEnd.start(t, path);
  const queues = [first, await new Queue(front, 1).start()];
  const killUnderRequests = async (id, meanwhile) => {
    for (const queue of queues) {
      queue.submit(queue.frame(Type.read, 0, [[DATA, 512]]));
      queue.submit(queue.frame(Type.getId, 0, [[DATA + 512, 20]], 10), 10);
    }
    await front.config();
    const work = meanwhile?.();
    const restarted = once(engine, 'IOTHREAD_RESTARTED');
    await engine.execute('x-kill-iothread', { id });
    await Promise.all([restarted, work]);
    for (const queue of queues) t.is(await queue.outcome(), OK);
  };
  await killUnderRequests('a');
  await killUnderRequests('b', () => front.negotiate());
  for (const queue of queues) t.deepEqual([await queue.stop(), queue.usedIndex], [4, 4]);
  await engine.close();
  t.is(guestMappings(), 0);
});
