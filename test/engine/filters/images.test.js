import { readFileSync } from 'node:fs';
import test from 'ava';
import { rawNode, startEngine } from '../../helpers/engine.js';
import { exercise, seeded } from '../../helpers/model.js';
import { run } from '../../helpers/process.js';
import { KIB, MIB, scratch } from '../../helpers/scratch.js';
import { openOnTwoThreads, qcow2 } from './_setup.js';

const qemuImg = (...args) => run('qemu-img', args);
const mapOf = async (image) => JSON.parse(await qemuImg('map', '--output=json', image));
const layout = async (image) => (await mapOf(image)).map(({ start, depth }) => [start, depth]);

async function overlay(files, name, backing, format = 'raw') {
  await qemuImg('create', '-f', 'qcow2', '-b', backing, '-F', format, files.path(name));
  return files.path(name);
}

/** What QEMU reads from a sound image. */
async function contentsOf(files, image) {
  await qemuImg('check', image);
  await qemuImg('convert', image, files.path('flat.raw'));
  return readFileSync(files.path('flat.raw'));
}

function copyOnRead(top, options, topOptions) {
  return { 'node-name': 'disk', driver: 'copy-on-read', file: qcow2(top, topOptions), ...options };
}

test.serial(
  'copy-on-read brings the clusters that were read into the top image, and no others',
  async (t) => {
    const files = scratch(t);
    const data = seeded(1).bytes(MIB + 512);
    const top = await overlay(files, 'top.qcow2', files.file('base.raw', data));
    const { engine, disks } = await openOnTwoThreads(t, [copyOnRead(top)]);
    t.deepEqual(await disks[0].read(65 * KIB, 100), data.subarray(65 * KIB, 65 * KIB + 100));
    await disks[1].read(MIB + 511, 1);
    await engine.close();
    t.deepEqual(await layout(top), [
      [0, 1],
      [64 * KIB, 0],
      [128 * KIB, 1],
      [MIB, 0],
    ]);
    t.true((await contentsOf(files, top)).equals(data));
  },
);

test.serial('copy-on-read leaves what lies below its bottom node', async (t) => {
  const files = scratch(t);
  const middle = await overlay(files, 'middle.qcow2', files.file('base.raw', seeded(2).bytes(MIB)));
  await run('qemu-io', ['-c', 'write -P 7 64k 64k', middle]);
  const top = await overlay(files, 'top.qcow2', middle, 'qcow2');
  const backing = qcow2(middle, { 'node-name': 'middle' });
  const { engine, disks } = await openOnTwoThreads(t, [copyOnRead(top, { bottom: 'middle' }, { backing })]);
  await disks[0].read(0, MIB);
  const stray = {
    'node-name': 'stray',
    driver: 'copy-on-read',
    file: { driver: 'null-co' },
    bottom: 'middle',
  };
  await t.throwsAsync(engine.execute('blockdev-add', stray), {
    message: /"middle" is not in the backing chain/,
  });
  await engine.close();
  t.deepEqual(await layout(top), [
    [0, 2],
    [64 * KIB, 0],
    [128 * KIB, 2],
  ]);
});

test.serial('a copy never undoes a write from another thread', async (t) => {
  const files = scratch(t);
  const model = seeded(3).bytes(16 * MIB);
  const top = await overlay(files, 'top.qcow2', files.file('base.raw', model));
  const { engine, disks } = await openOnTwoThreads(t, [copyOnRead(top)]);
  for (let offset = 0; offset < model.length; offset += 64 * KIB) {
    const patch = model.subarray(offset + 4 * KIB, offset + 8 * KIB).fill(1);
    await Promise.all([disks[0].read(offset, 512), disks[1].write(offset + 4 * KIB, patch)]);
  }
  await engine.close();
  t.true((await contentsOf(files, top)).equals(model));
});

test.serial('nothing may write around copy-on-read while it is in use', async (t) => {
  const files = scratch(t);
  const top = await overlay(files, 'top.qcow2', files.file('base.raw', MIB));
  const { engine } = await openOnTwoThreads(t, [copyOnRead(top, {}, { 'node-name': 'top' })]);
  await t.throwsAsync(engine.open('top', { writable: true }), { code: 'EBUSY', message: /node "disk"/ });
  await t.notThrowsAsync(engine.open('top', { writable: false }));
});

test.serial('compress stores writes of any alignment compressed', async (t) => {
  const files = scratch(t);
  const image = files.path('disk.qcow2');
  const model = Buffer.alloc(MIB + 512, 'text');
  await qemuImg('create', '-f', 'qcow2', image, model.length);
  const { engine, disks } = await openOnTwoThreads(t, [
    { 'node-name': 'disk', driver: 'compress', file: qcow2(image) },
  ]);
  await disks[0].write(0, model);
  await disks[1].write(70_000, model.subarray(70_000, 70_010).fill(1));
  await disks[1].write(MIB + 1, model.subarray(MIB + 1, MIB + 3).fill(2));
  await engine.close();
  t.like(JSON.parse(await qemuImg('check', '--output=json', image)), { 'compressed-clusters': 17 });
  t.true((await contentsOf(files, image)).equals(model));
});

test.serial('compress refuses a file that cannot store compressed data', async (t) => {
  const blockdevs = [
    { 'node-name': 'top', driver: 'compress', file: rawNode(scratch(t).file('disk.img', MIB)) },
  ];
  await t.throwsAsync(startEngine(t, { blockdevs }), { message: /"disk", cannot store compressed data/ });
});

const filters = {
  'copy-on-read': (file) => ({ file }),
  compress: (file) => ({ file }),
  throttle: (file) => ({ file, 'throttle-group': 'group' }),
  blkdebug: (image) => ({
    image,
    align: 4096,
    'max-transfer': 65536,
    'opt-write-zero': 8192,
    'max-discard': 8192,
  }),
};

for (const [driver, optionsFor] of Object.entries(filters)) {
  test.serial(`${driver} keeps the data right under random requests from two threads`, async (t) => {
    const files = scratch(t);
    const model = seeded(4).bytes(4 * MIB + 512);
    const top = await overlay(files, 'top.qcow2', files.file('base.raw', model));
    const { engine, disks } = await openOnTwoThreads(
      t,
      [{ 'node-name': 'disk', driver, discard: 'unmap', ...optionsFor(qcow2(top)) }],
      [{ 'qom-type': 'throttle-group', id: 'group', limits: { 'iops-total': 1000 } }],
    );
    await exercise(disks, model, { seed: 5, operations: 300 });
    await engine.close();
    t.true((await contentsOf(files, top)).equals(model));
  });
}
