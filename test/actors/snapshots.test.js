import { randomBytes } from 'node:crypto';
import test from 'ava';
import { readHeader } from '../../dist/engine/formats/qcow2/header.js';
import { fuseExport, startEngine } from '../helpers/engine.js';
import { verifyWithFio } from '../helpers/fio.js';
import { imageFolder, memoryFile } from '../helpers/images.js';
import { checkWithQemu, openOnThreeThreads, qcow2Node, readWithQemu } from '../helpers/qcow2.js';
import { KIB, MIB } from '../helpers/scratch.js';

const transact = (engine, ...actions) =>
  engine.execute('transaction', { actions: actions.map(([type, data = {}]) => ({ type, data })) });
const internal = (name) => ['blockdev-snapshot-internal-sync', { device: 'disk', name }];
const deletion = (name) => ['blockdev-snapshot-delete-internal-sync', { device: 'disk', name }];
const external = (from, to, box) => [
  'blockdev-snapshot-sync',
  { 'node-name': from, 'snapshot-node-name': to, 'snapshot-file': box.path(`${to}.qcow2`) },
];

test.serial('snapshots of both kinds, taken and taken back under a FUSE load, lose nothing', async (t) => {
  const box = imageFolder(t);
  await box.qemu('create -f qcow2 disk.qcow2 16M');
  const mountpoint = box.file('disk.raw');
  const engine = await startEngine(t, {
    iothreads: 2,
    blockdevs: [qcow2Node(box.path('disk.qcow2'))],
    exports: [fuseExport(mountpoint)],
  });
  let loaded = true;
  const load = verifyWithFio(mountpoint, 16 * MIB, { loops: 4 }).finally(() => (loaded = false));
  const names = ['disk'];
  while (loaded || names.length < 3) {
    const [device, next] = [names.at(-1), `top${names.length}`];
    await engine.execute('blockdev-snapshot-internal-sync', { device, name: 'a' });
    await t.throwsAsync(transact(engine, external(device, next, box), ['abort']), { message: /"abort"/ });
    await engine.execute('blockdev-snapshot-delete-internal-sync', { device, name: 'a' });
    if (names.length === 4) continue;
    await engine.execute(...external(device, next, box));
    names.push(next);
  }
  await load;
  const contents = await (await engine.open('fuse')).read(0, 16 * MIB);
  await engine.close();
  for (const name of names) t.is(await checkWithQemu(box.path(`${name}.qcow2`)), 'clean');
  t.true((await readWithQemu(box.path(`${names.at(-1)}.qcow2`))).equals(contents));
});

for (const options of ['cluster_size=512', 'compat=0.10', 'extended_l2=on']) {
  test.serial(
    `an internal snapshot keeps its contents while every thread overwrites: ${options}`,
    async (t) => {
      const box = imageFolder(t);
      const image = box.path('a.qcow2');
      await box.qemu(`create -f qcow2 -o ${options} a.qcow2 1M`);
      await box.io('a.qcow2', 'write -c -P 7 512k 128k');
      await box.qemu('snapshot -c theirs a.qcow2');
      const { engine, disks } = await openOnThreeThreads(t, qcow2Node(image));
      const states = {};
      for (const name of ['one', 'two', 'three', 'now']) {
        for (const [index, disk] of disks.entries())
          await disk.write(index * 100 * KIB, randomBytes(8 * KIB));
        states[name] = await disks[0].read(0, MIB);
        if (name !== 'now') await engine.execute(...internal(name));
      }
      for (const name of ['two', 'theirs']) t.like(await engine.execute(...deletion(name)), { name });
      await t.throwsAsync(transact(engine, internal('undone'), internal('one')), { message: /already has/ });
      await engine.close();
      t.is(await checkWithQemu(image), 'clean');
      t.true((await readWithQemu(image)).equals(states.now));
      for (const name of ['one', 'three'])
        t.true((await readWithQemu(image, '-l', name)).equals(states[name]));
      t.notRegex(await box.qemu('snapshot -l a.qcow2'), /two|theirs|undone/);
    },
  );
}

test.serial('a snapshot that the refcounts cannot count is refused, and leaves no trace', async (t) => {
  const box = imageFolder(t);
  await box.qemu('create -f qcow2 -o refcount_bits=2 a.qcow2 1M');
  await box.io('a.qcow2', 'write 0 128k', 'write -c 512k 128k');
  const engine = await startEngine(t, { blockdevs: [qcow2Node(box.path('a.qcow2'))] });
  await t.throwsAsync(engine.execute(...internal('a')), { message: /2-bit refcounts/ });
  await engine.close();
  t.is(await checkWithQemu(box.path('a.qcow2')), 'clean');
});

test.serial('an overlay that would cut the disk short is refused', async (t) => {
  const box = imageFolder(t);
  await box.qemu('create -f qcow2 a.qcow2 2M');
  await box.qemu('create -f qcow2 b.qcow2 1M');
  const engine = await startEngine(t, {
    blockdevs: [qcow2Node(box.path('a.qcow2')), qcow2Node(box.path('b.qcow2'), { 'node-name': 'top' })],
  });
  await t.throwsAsync(engine.execute('blockdev-snapshot', { node: 'disk', overlay: 'top' }), {
    message: /would cut off/,
  });
});

test.serial('the flags that a crash during one snapshot leaves do not spoil the next', async (t) => {
  const box = imageFolder(t);
  const image = box.path('a.qcow2');
  await box.qemu('create -f qcow2 a.qcow2 1M');
  await box.io('a.qcow2', 'write -P 1 0 64k');
  // Takes COPIED off the L1 entry, and leaves it on the L2 entry.
  box.patch('a.qcow2', (await readHeader(memoryFile(box.read('a.qcow2')))).l1Offset, [0]);
  const engine = await startEngine(t, { blockdevs: [qcow2Node(image)] });
  await engine.execute(...internal('a'));
  await (await engine.open('disk')).write(0, Buffer.of(2));
  await engine.close();
  t.is((await readWithQemu(image, '-l', 'a'))[0], 1);
  t.is(await checkWithQemu(image), 'clean');
});

test.serial('a transaction carries a persistent bitmap over to the overlay of a snapshot', async (t) => {
  const box = imageFolder(t);
  await box.qemu('create -f qcow2 a.qcow2 1M');
  await box.qemu('bitmap --add a.qcow2 b');
  const engine = await startEngine(t, { blockdevs: [qcow2Node(box.path('a.qcow2'))] });
  const disk = await engine.open('disk');
  await disk.write(0, Buffer.of(1));
  await transact(
    engine,
    external('disk', 'top', box),
    ['block-dirty-bitmap-add', { node: 'top', name: 'b', persistent: true }],
    ['block-dirty-bitmap-merge', { node: 'top', target: 'b', bitmaps: [{ node: 'disk', name: 'b' }] }],
    ['block-dirty-bitmap-disable', { node: 'disk', name: 'b' }],
  );
  await disk.write(MIB - 1, Buffer.of(1));
  await engine.close();
  const again = await startEngine(t, { blockdevs: [qcow2Node(box.path('top.qcow2'))] });
  const bitmaps = (await again.execute('query-named-block-nodes')).flatMap(
    (node) => node['dirty-bitmaps'] ?? [],
  );
  t.like(bitmaps, [
    { count: 128 * KIB, recording: true },
    { count: 64 * KIB, recording: false },
  ]);
});
