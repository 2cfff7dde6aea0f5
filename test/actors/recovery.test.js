import { once } from 'node:events';
import test from 'ava';
import { rawNode, startEngine } from '../helpers/engine.js';
import { scratch } from '../helpers/scratch.js';
test('smoke', async (t) => {
  const files = scratch(t);
  const engine = await startEngine(t, { iothreads: 2, blockdevs: [rawNode(files.file('a', 1 << 20))] });
  const disk = await engine.open('disk');
  for (const how of ['throw', 'exit', 'terminate']) {
    const p = once(engine, 'IOTHREAD_RESTARTED');
    await engine.execute('x-kill-iothread', { id: '#pool0', how });
    await disk.write(0, Buffer.from(how));
    await p;
    await disk.flush();
  }
  await engine.close();
  t.pass();
});
