import { appendFile, readFile, truncate } from 'node:fs/promises';
import test from 'ava';
import { rawNode, serveImage, startEngine } from '../helpers/engine.js';
import { imageFolder } from '../helpers/images.js';
import { nbdExport, startQemuNbd, unixAddress, unixUri, withLibnbd } from '../helpers/nbd.js';
import { checkWithQemu, openOnThreeThreads, qcow2Node, qemuIo } from '../helpers/qcow2.js';
import { startMonitored } from '../helpers/qmp.js';
import { KIB, MIB } from '../helpers/scratch.js';

const GRANULE = 64 * KIB;
const bitmap = (engine, verb, name, args) =>
  engine.execute(`block-dirty-bitmap-${verb}`, { node: 'disk', name, ...args });

async function bitmapsOf(engine) {
  const node = (await engine.execute('query-named-block-nodes')).find((it) => it['node-name'] === 'disk');
  return Object.fromEntries((node['dirty-bitmaps'] ?? []).map((info) => [info.name, info]));
}

/** The dirty runs, as libnbd sees them. */
async function dirtyRuns(socket, name) {
  const script = `
    import json
    h = connect('qemu:dirty-bitmap:${name}')
    extents = list(status(h, h.get_size(), 0).values())[0]
    runs = [[sum(extents[0:i:2]), extents[i]] for i in range(0, len(extents), 2) if extents[i + 1]]
    open(args[0].split('=')[1] + '.json', 'w').write(json.dumps(runs))`;
  await withLibnbd(unixUri(socket), script);
  return JSON.parse(await readFile(`${socket}.json`, 'utf8'));
}

async function dirtyRunsInQemu(t, box, name) {
  const socket = box.path('qemu.sock');
  const server = await startQemuNbd(t, socket, ['-r', '-x', 'disk', '-B', name, box.path('a.qcow2')]);
  return dirtyRuns(socket, name).finally(() => server.stop());
}

async function storedFlags(box) {
  const { data } = JSON.parse(await box.qemu('info -U --output=json a.qcow2'))['format-specific'];
  return Object.fromEntries((data.bitmaps ?? []).map(({ name, flags }) => [name, flags.join()]));
}

async function createImage(t, options = 'cluster_size=64k', size = '8M') {
  const box = imageFolder(t);
  await box.qemu(`create -f qcow2 -o ${options} a.qcow2 ${size}`);
  return { box, image: box.path('a.qcow2') };
}

test.serial('writes, zeroes and discards from every thread are recorded, also across a reopen', async (t) => {
  const { image } = await createImage(t);
  const { engine, disks } = await openOnThreeThreads(t, qcow2Node(image));
  await bitmap(engine, 'add', 'on');
  await bitmap(engine, 'add', 'off', { disabled: true });
  await bitmap(engine, 'add', 'fine', { granularity: 512, persistent: true });
  await disks[0].write(GRANULE - 1, Buffer.from('ab'));
  await engine.execute('blockdev-reopen', { options: [qcow2Node(image, { 'detect-zeroes': 'on' })] });
  await disks[1].write(MIB, Buffer.alloc(512));
  await disks[1].writeZeroes(2 * MIB, GRANULE);
  await disks[2].discard(3 * MIB, GRANULE);
  t.like(await bitmapsOf(engine), {
    on: { count: 5 * GRANULE },
    off: { count: 0 },
    fine: { count: 3 * 512 + 2 * GRANULE },
  });
});

test.serial('a write that fails is recorded, since part of it may have been carried out', async (t) => {
  const file = { driver: 'file', filename: imageFolder(t).file('a.img', MIB) };
  const failing = { driver: 'blkdebug', image: file, 'inject-error': [{ event: 'none', iotype: 'write' }] };
  const engine = await startEngine(t, { blockdevs: [{ 'node-name': 'disk', driver: 'raw', file: failing }] });
  await bitmap(engine, 'add', 'b');
  await t.throwsAsync((await engine.open('disk')).write(0, Buffer.from('a')));
  t.like(await bitmapsOf(engine), { b: { count: GRANULE } });
});

test.serial('a bitmap follows the resizes of a FUSE client', async (t) => {
  const { engine, mountpoint } = await serveImage(t, MIB, { growable: true });
  await bitmap(engine, 'add', 'b');
  const count = async () => (await bitmapsOf(engine)).b.count;
  await truncate(mountpoint, 4096 * MIB);
  t.is(await count(), 0);
  await appendFile(mountpoint, 'more');
  t.is(await count(), GRANULE);
  await truncate(mountpoint, MIB / 2);
  t.is(await count(), 0);
  await truncate(mountpoint, MIB);
  t.is(await count(), MIB / 2, 'what was cut off and came back as zeroes has changed');
});

test.serial('NBD clients see a bitmap, which is busy while it is exported', async (t) => {
  const box = imageFolder(t);
  const socket = box.path('nbd.sock');
  const engine = await startEngine(t, {
    blockdevs: [rawNode(box.file('a.img', MIB + 512))],
    'nbd-server': { addr: unixAddress(socket) },
  });
  const serve = (options) => engine.execute('block-export-add', nbdExport({ id: 'net', ...options }));
  await bitmap(engine, 'add', 'a');
  await bitmap(engine, 'add', 'b', { granularity: 4096 });
  await t.throwsAsync(serve({ bitmap: 'a', writable: false }), { message: /still recording/ });
  await t.throwsAsync(serve({ bitmaps: ['a', 'missing'] }), { message: /no bitmap "missing"/ });
  await serve({ bitmap: 'a', bitmaps: [{ node: 'disk', name: 'b' }] });
  await withLibnbd(unixUri(socket), `h = connect(); h.pwrite(b'a', 70000); h.pwrite(b'a', ${MIB})`);
  t.deepEqual(await dirtyRuns(socket, 'a'), [
    [GRANULE, GRANULE],
    [MIB, 512],
  ]);
  t.deepEqual((await dirtyRuns(socket, 'b'))[0], [69632, 4096]);
  await t.throwsAsync(bitmap(engine, 'remove', 'a'), { message: /in use by export "net"/ });
  await engine.execute('block-export-del', { id: 'net', mode: 'hard' });
  await t.notThrowsAsync(bitmap(engine, 'remove', 'a'));
});

for (const options of ['cluster_size=512', 'cluster_size=64k']) {
  test.serial(`persistent bitmaps pass between QEMU and the engine: ${options}`, async (t) => {
    const { box, image } = await createImage(t, options);
    await box.qemu('bitmap --add -g 512 a.qcow2 theirs');
    await qemuIo(image, 'write 512 1k');
    const { engine, disks } = await openOnThreeThreads(t, qcow2Node(image));
    await bitmap(engine, 'add', 'ours', { persistent: true, granularity: 4096 });
    await bitmap(engine, 'add', 'off', { persistent: true, disabled: true });
    await bitmap(engine, 'add', 'gone', { persistent: true });
    await bitmap(engine, 'remove', 'gone');
    await engine.execute('block_resize', { 'node-name': 'disk', size: 20 * MIB + 512 });
    await disks[1].write(20 * MIB, Buffer.from('a'));
    t.is((await storedFlags(box)).theirs, 'in-use,auto');
    await engine.close();
    t.deepEqual(await storedFlags(box), { theirs: 'auto', ours: 'auto', off: '' });
    t.is(await checkWithQemu(image), 'clean');
    const end = [20 * MIB, 512];
    t.deepEqual(await dirtyRunsInQemu(t, box, 'theirs'), [[512, 1024], end]);
    t.deepEqual(await dirtyRunsInQemu(t, box, 'ours'), [end]);
  });
}

test.serial('after kill -9 a persistent bitmap is inconsistent, refused and removable', async (t) => {
  const { box, image } = await createImage(t);
  const daemon = await startMonitored(t);
  const monitor = await daemon.open();
  await monitor.execute('blockdev-add', qcow2Node(image));
  await bitmap(monitor, 'add', 'b', { persistent: true });
  await daemon.stop('SIGKILL');
  await (await startEngine(t, { blockdevs: [qcow2Node(image)] })).close();
  t.deepEqual(await storedFlags(box), { b: 'in-use,auto' }, 'a clean exit does not mend it');
  const engine = await startEngine(t, { blockdevs: [qcow2Node(image)] });
  t.like(await bitmapsOf(engine), { b: { inconsistent: true, recording: false } });
  for (const verb of ['clear', 'enable'])
    await t.throwsAsync(bitmap(engine, verb, 'b'), { message: /inconsistent/ });
  await engine.execute('blockdev-add', { driver: 'null-co', 'node-name': 'target', size: 8 * MIB });
  const backup = { 'job-id': 'j', device: 'disk', target: 'target', sync: 'incremental', bitmap: 'b' };
  await t.throwsAsync(engine.execute('blockdev-backup', backup), { message: /inconsistent/ });
  await bitmap(engine, 'remove', 'b');
  await engine.close();
  t.deepEqual(await storedFlags(box), {});
  t.is(await checkWithQemu(image), 'clean');
});

test.serial('an inactive node hands its bitmaps over, and takes them back', async (t) => {
  const { image } = await createImage(t);
  const engine = await startEngine(t, { blockdevs: [qcow2Node(image)] });
  await bitmap(engine, 'add', 'b', { persistent: true });
  await engine.execute('blockdev-set-active', { active: false });
  await qemuIo(image, 'write 1M 128k');
  await engine.execute('blockdev-set-active', { active: true });
  t.like(await bitmapsOf(engine), { b: { count: 2 * GRANULE, recording: true, inconsistent: undefined } });
});

test.serial('engine img keeps the bitmaps of an image that it writes to', async (t) => {
  const { box, image } = await createImage(t);
  await box.qemu('bitmap --add a.qcow2 b');
  box.file('source.raw', Buffer.alloc(GRANULE, 1));
  await box.img('convert -n -f raw -O qcow2 source.raw a.qcow2');
  await box.img('check -r all a.qcow2');
  t.deepEqual(await dirtyRunsInQemu(t, box, 'b'), [[0, GRANULE]]);
  t.is(await checkWithQemu(image), 'clean');
});

test.serial('a bitmap that would take too much memory is refused', async (t) => {
  const engine = await startEngine(t, {
    blockdevs: [{ driver: 'null-co', 'node-name': 'disk', size: 2 ** 45 }],
  });
  await t.throwsAsync(bitmap(engine, 'add', 'b', { granularity: 512 }), { message: /larger granularity/ });
  await t.notThrowsAsync(bitmap(engine, 'add', 'b'));
});
