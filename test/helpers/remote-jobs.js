// The jobs that every remote driver that creates images must serve.
import test from 'ava';
import { sampleDisk } from './disks.js';
import { startEngine } from './engine.js';
import { exercise } from './model.js';
import { nbdExport, serveOverNbd, unixAddress } from './nbd.js';
import { eventually } from './process.js';
import { MIB } from './scratch.js';

const nbdNode = (path) => ({ 'node-name': 'disk', driver: 'nbd', server: unixAddress(path), export: 'disk' });

async function create(t, engine, { driver, ...location }, size) {
  await engine.execute('blockdev-create', { 'job-id': 'new', options: { driver, location, size } });
  const job = await eventually(async () =>
    (await engine.execute('query-jobs')).find(({ status }) => status === 'concluded'),
  );
  t.is(job.error, undefined);
  await engine.execute('job-dismiss', { id: 'new' });
}

async function mirror(engine) {
  const next = (name) => new Promise((resolve) => engine.on(name, resolve));
  const [ready, completed] = [next('BLOCK_JOB_READY'), next('BLOCK_JOB_COMPLETED')];
  await engine.execute('blockdev-mirror', {
    'job-id': 'move',
    device: 'disk',
    target: 'target',
    sync: 'full',
  });
  await Promise.race([ready, completed]);
  await engine.execute('job-complete', { id: 'move' });
  return completed;
}

/** The recipe of docs/across-machines.md, from an NBD server. `server` is as for `testRemoteDriver`. */
export function testMoveTo(name, server) {
  test.serial(`${name}: a live disk moves from another remote backend to a new image`, async (t) => {
    const { options } = await server.put('neighbour', Buffer.alloc(512));
    const target = JSON.parse(JSON.stringify(options).replace('neighbour', 'by-job'));
    const model = sampleDisk(MIB);
    const source = await serveOverNbd(t, model, { config: { iothreads: 1 } });
    const front = source.files.path('front.sock');
    const engine = await startEngine(t, {
      iothreads: 1,
      blockdevs: [nbdNode(source.socket)],
      'nbd-server': { addr: unixAddress(front) },
      exports: [nbdExport()],
    });
    const client = await startEngine(t, { iothreads: 1, blockdevs: [nbdNode(front)] });
    const disk = await client.open('disk');

    await create(t, engine, target, MIB);
    await engine.execute('blockdev-add', { 'node-name': 'target', ...target });
    const empty = await engine.open('target');
    t.true((await empty.read(0, empty.size)).equals(Buffer.alloc(MIB)));
    await empty.close();

    let isMoved = false;
    const moving = mirror(engine).finally(() => (isMoved = true));
    for (let seed = 1; !isMoved; seed++) await exercise([disk], model, { seed, operations: 10 });
    t.is((await moving).error, undefined);
    await source.engine.close();
    await exercise([disk], model, { seed: 0, operations: 10 });
    await client.close();
    await engine.close();

    const reader = await startEngine(t, { iothreads: 1, blockdevs: [{ 'node-name': 'disk', ...target }] });
    t.true((await (await reader.open('disk')).read(0, MIB)).equals(model));
  });
}
