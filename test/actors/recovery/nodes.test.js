import { randomBytes, randomInt } from 'node:crypto';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import test from 'ava';
import { LostWrites } from '../../../dist/engine/block/lost-writes.js';
import { rawNode } from '../../helpers/engine.js';
import { createWithQemu, keyedFolder, luksNode, SECRET } from '../../helpers/luks.js';
import { nbdExport, startNbdkit, unixAddress } from '../../helpers/nbd.js';
import { attempt, eventually, run } from '../../helpers/process.js';
import { checkWithQemu, qcow2Node, readWithQemu } from '../../helpers/qcow2.js';
import { KIB, MIB, scratch } from '../../helpers/scratch.js';
import { countDescriptors, kill, strike, threeThreads } from './_setup.js';

const SIZE = 8 * MIB;
const DATA = randomBytes(4 * KIB);
const LOST = { code: 'EIO', message: /since its last flush may be lost/ };

async function newQcow2(files, name = 'disk.qcow2') {
  await run('qemu-img', ['create', '-f', 'qcow2', files.path(name), SIZE]);
  return files.path(name);
}

const openOn = (engine, ...threads) =>
  Promise.all(threads.map((iothread) => engine.open('disk', { iothread })));

/** Keeps rewriting neighbouring pieces that share sectors, from every disk. Resolves to what the node must hold. */
function scribble(disks, isOver, { flushes }) {
  const [pieceBytes, count] = [1000, 24];
  const write = async (_, index) => {
    const disk = disks[index % disks.length];
    let data;
    do {
      data = randomBytes(pieceBytes);
      await disk.write(index * pieceBytes, data);
      if (flushes) await disk.flush();
    } while (!isOver());
    return data;
  };
  return Promise.all(Array.from({ length: count }, write)).then(Buffer.concat);
}

test.serial(
  'on a raw file, requests and flushes outlast every kind of death, and keep their locks',
  async (t) => {
    const image = scratch(t).file('disk.img', SIZE);
    const engine = await threeThreads(t, [rawNode(image, { cache: { direct: true } })]);
    const disks = await openOn(engine, undefined, 'a', 'b');
    const before = countDescriptors();
    let isOver = false;
    const written = scribble(disks, () => isOver, { flushes: true });
    for (const [id, how] of [
      ['a', 'throw'],
      ['#pool0', 'exit'],
      ['b', 'terminate'],
      ['#pool0', 'terminate'],
    ]) {
      const event = await kill(engine, id, { how });
      t.like(event, { id, 'nodes-with-lost-writes': [], 'ended-exports': [] });
      t.is(event['reloaded-nodes'].includes('disk'), id === '#pool0');
    }
    isOver = true;
    const expected = await written;
    t.true(expected.equals(await disks[1].read(0, expected.length)));
    t.is(countDescriptors(), before);
    t.regex((await attempt('qemu-io', ['-f', 'raw', '-c', 'write 0 1', image])).stderr, /lock/);
    const { iothreads } = await engine.execute('x-query-io-stats');
    t.deepEqual(
      iothreads.map(({ restarts }) => restarts),
      [2, 1, 1],
    );
  },
);

test('every flush that began before a loss was reported fails', (t) => {
  const lost = new LostWrites();
  lost.note();
  for (const begunAt of [lost.reportedCount, lost.reportedCount])
    t.throws(() => lost.check(begunAt, 1, 'disk'), LOST);
  t.notThrows(() => lost.check(lost.reportedCount, 1, 'disk'));
});

test.serial('qcow2 loses only what its home had not flushed, and tells each writer once', async (t) => {
  const image = await newQcow2(scratch(t));
  const engine = await threeThreads(t, [qcow2Node(image)]);
  const [here, there] = await openOn(engine, undefined, 'a');
  const reader = await engine.open('disk', { writable: false });
  await there.write(0, DATA);
  t.like(await kill(engine, 'a'), { 'reloaded-nodes': [], 'nodes-with-lost-writes': [] });
  await there.flush();
  await there.write(DATA.length, DATA);
  t.deepEqual((await kill(engine, '#pool0'))['nodes-with-lost-writes'], [], 'an overwrite is safe');
  await there.flush();

  await there.write(MIB, DATA);
  t.deepEqual((await kill(engine, '#pool0'))['nodes-with-lost-writes'], ['disk']);
  await reader.flush();
  await t.throwsAsync(there.flush(), LOST);
  await t.throwsAsync(here.close(), LOST);
  await there.write(2 * MIB, DATA);
  await there.flush();
  await engine.close();
  t.regex(await checkWithQemu(image), /^(clean|leaks)$/);
  const found = await readWithQemu(image);
  for (const offset of [0, DATA.length, 2 * MIB])
    t.true(DATA.equals(found.subarray(offset, offset + DATA.length)));
});

test.serial(
  'overlays, encrypted images and remote nodes reload, and one that cannot ends its export',
  async (t) => {
    const files = keyedFolder(t);
    await createWithQemu(files, '-f luks -o key-secret=key,iter-time=10 disk.luks 1M');
    await startNbdkit(t, files.path('kit.sock'), ['memory', '1M']);
    const [broken, base] = [await newQcow2(files), files.file('base.img', MIB)];
    const engine = await threeThreads(
      t,
      [
        luksNode(files.path('disk.luks')),
        { 'node-name': 'remote', driver: 'nbd', server: unixAddress(files.path('kit.sock')) },
        qcow2Node(broken, { 'node-name': 'broken' }),
      ],
      {
        objects: [SECRET],
        'nbd-server': { addr: unixAddress(files.path('nbd.sock')) },
        exports: [
          nbdExport({ id: 'doomed', 'node-name': 'broken' }),
          { type: 'nbd', id: 'overlay', image: base, snapshot: true, writable: true },
        ],
      },
    );
    const disks = await Promise.all(
      ['disk', 'remote', 'overlay'].map((name) => engine.open(name, { iothread: 'a' })),
    );
    for (const disk of disks) await disk.write(0, DATA).then(() => disk.flush());
    await disks[1].write(DATA.length, DATA);
    writeFileSync(broken, 'not an image', { flag: 'r+' });
    t.like(await kill(engine, '#pool0'), {
      'ended-exports': ['doomed'],
      'nodes-with-lost-writes': ['remote'],
    });
    for (const disk of disks) t.true(DATA.equals(await disk.read(0, DATA.length)));
    await t.throwsAsync(disks[1].flush(), LOST);
    await t.throwsAsync((await engine.open('broken')).read(0, 1), { message: /could not be reopened/ });
  },
);

test.serial(
  'a death dirties the bitmaps and fails the jobs that it could have misled, and no others',
  async (t) => {
    const files = scratch(t);
    const raw = (name) => rawNode(files.file(name, SIZE), { 'node-name': name });
    const engine = await threeThreads(t, [
      qcow2Node(await newQcow2(files)),
      ...['copy', 'other', 'copy2'].map(raw),
    ]);
    const [disk] = await openOn(engine, 'a');
    await engine.open('other', { iothread: 'b' });
    for (const [node, target] of [
      ['disk', 'copy'],
      ['other', 'copy2'],
    ]) {
      await engine.execute('block-dirty-bitmap-add', { node, name: 'map', persistent: node === 'disk' });
      const ready = once(engine, 'BLOCK_JOB_READY');
      await engine.execute('blockdev-mirror', { 'job-id': node, device: node, target, sync: 'full' });
      await ready;
    }
    const dirtyBytes = async () => {
      const nodes = await engine.execute('query-named-block-nodes', { flat: true });
      return ['disk', 'other'].map(
        (name) => nodes.find((node) => node['node-name'] === name)['dirty-bitmaps'][0].count,
      );
    };
    for (const [id, device, dirty] of [
      ['a', 'disk', [SIZE, 0]],
      ['#pool0', 'other', [SIZE, SIZE]],
    ]) {
      const ended = once(engine, 'BLOCK_JOB_COMPLETED');
      await kill(engine, id);
      const [end] = await ended;
      t.is(end.device, device);
      t.regex(end.error, /IOThread .* failed/);
      t.deepEqual(await dirtyBytes(), dirty);
    }
    t.deepEqual(await engine.execute('query-jobs'), []);
    await disk.write(0, DATA);
    await engine.close();
  },
);

test.serial('deaths in the middle of changes to the graph, and of restarts, cost no request', async (t) => {
  const image = await newQcow2(scratch(t));
  const node = qcow2Node(image, { file: 'file' });
  const file = { 'node-name': 'file', driver: 'file', filename: image, cache: { direct: true } };
  const engine = await threeThreads(t, [file, node]);
  const disks = await openOn(engine, undefined, 'a', 'b');
  await disks[0].write(0, DATA).then(() => disks[0].flush());
  let isOver = false;
  const written = scribble(disks, () => isOver, { flushes: true });
  const reopening = (async () => {
    while (!isOver) await engine.execute('blockdev-reopen', { options: [node] }).catch(() => sleep(1));
  })();
  for (let round = 0; round < 6; round++) {
    const restarted = once(engine, 'IOTHREAD_RESTARTED');
    for (let count = 0; count < 2; count++) {
      await sleep(randomInt(150));
      strike(engine, ['#pool0', 'a', 'b'][randomInt(3)]);
    }
    await restarted;
  }
  isOver = true;
  const [expected] = await Promise.all([written, reopening]);
  await eventually(() => disks.every((disk) => !disk.attachment.isSuspended));
  t.true(expected.equals(await disks[2].read(0, expected.length)));
  await engine.close();
  t.regex(await checkWithQemu(image), /^(clean|leaks)$/);
});
