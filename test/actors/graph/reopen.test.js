import { randomBytes } from 'node:crypto';
import { readFileSync, renameSync } from 'node:fs';
import { readFile } from 'node:fs/promises';
import test from 'ava';
import { Attachment } from '../../../dist/actors/attachment.js';
import { reconfigure } from '../../../dist/actors/graph/reconfigure.js';
import { fuseExport, iothreads, rawNode, startEngine } from '../../helpers/engine.js';
import { verifyWithFio } from '../../helpers/fio.js';
import { attempt, run } from '../../helpers/process.js';
import { KIB, MIB, scratch } from '../../helpers/scratch.js';

const qcow2 = (filename, options) => ({ ...rawNode(filename), driver: 'qcow2', ...options });
const reopen = (engine, ...options) => engine.execute('blockdev-reopen', { options });
const setActive = (engine, active, name) =>
  engine.execute('blockdev-set-active', { 'node-name': name, active });
const qemuIo = (image, command, ...flags) =>
  attempt('qemu-io', [...flags, '-f', 'qcow2', '-c', command, image]);
const describe = async (engine, name = 'disk') =>
  (await engine.execute('query-named-block-nodes')).find((node) => node['node-name'] === name);

async function createImage(files, name, size = MIB) {
  await run('qemu-img', ['create', '-f', 'qcow2', files.path(name), size]);
  return files.path(name);
}

async function withDisk(engine, action) {
  const disk = await engine.open('disk');
  return action(disk).finally(() => disk.close());
}

test.serial(
  'a qcow2 image that is mounted over itself is reopened and resized under load, and loses nothing',
  async (t) => {
    const image = await createImage(scratch(t), 'disk.qcow2', 32 * MIB);
    const engine = await startEngine(t, {
      iothreads: 2,
      blockdevs: [qcow2(image)],
      exports: [fuseExport(image)],
    });
    let loaded = true;
    const load = verifyWithFio(image, 32 * MIB, { loops: 3 }).finally(() => (loaded = false));
    for (let round = 0; loaded || round < 4; round++) {
      const cache = { direct: round % 2 === 0, 'no-flush': round % 3 === 0 };
      await reopen(engine, qcow2(image, { cache, 'detect-zeroes': round % 2 ? 'on' : 'off' }));
      await t.throwsAsync(reopen(engine, qcow2(image, { 'l2-cache-entry-size': 1000 })), {
        message: /l2-cache-entry-size/,
      });
      await engine.execute('block_resize', { 'node-name': 'disk', size: (33 + round) * MIB });
      t.like((await describe(engine)).cache, cache);
    }
    await load;
    await engine.close();
    t.regex(await run('qemu-img', ['check', image]), /No errors/);
    await run('qemu-img', ['convert', image, `${image}.raw`]);
    await verifyWithFio(`${image}.raw`, 32 * MIB, { verify_only: 1 });
  },
);

test.serial('read-only changes both ways, with the locks, on a file that has been renamed', async (t) => {
  const files = scratch(t);
  const image = await createImage(files, 'disk.qcow2');
  const engine = await startEngine(t, { blockdevs: [qcow2(image, { 'read-only': true })] });
  const moved = files.path('moved.qcow2');
  renameSync(image, moved);
  files.file('disk.qcow2', 'another file');
  await reopen(engine, qcow2(image));
  await withDisk(engine, async (disk) => {
    await disk.write(0, Buffer.alloc(KIB, 7));
    await t.throwsAsync(reopen(engine, qcow2(image, { 'read-only': true })), {
      message: /a disk that the program/,
    });
  });
  t.regex((await qemuIo(moved, 'read 0 1k', '-r')).stderr, /lock/);
  await reopen(engine, qcow2(image, { 'read-only': true }));
  t.is((await qemuIo(moved, 'read -P 7 0 1k', '-r')).code, 0);
  t.regex((await qemuIo(moved, 'write 0 1k')).stderr, /lock/);
  t.is(readFileSync(image, 'utf8'), 'another file');
});

test.serial("a reader's lock makes reopening for writing fail, and the node serves on", async (t) => {
  const image = await createImage(scratch(t), 'disk.qcow2');
  const config = { blockdevs: [qcow2(image, { 'read-only': true })] };
  const [engine, other] = [await startEngine(t, config), await startEngine(t, config)];
  const disk = await engine.open('disk');
  await t.throwsAsync(reopen(engine, qcow2(image)), { code: 'EBUSY' });
  t.true((await describe(engine)).ro);
  t.deepEqual(await disk.read(0, 4), Buffer.alloc(4));
  await other.close();
  t.regex((await qemuIo(image, 'write 0 1k')).stderr, /lock/);
  await t.notThrowsAsync(reopen(engine, qcow2(image)));
});

test.serial("an export sees a node's new backing and file children", async (t) => {
  const files = scratch(t);
  const [image, empty] = [await createImage(files, 'disk.qcow2'), files.file('empty.img', MIB)];
  const [data, mountpoint] = [randomBytes(MIB), files.file('mount')];
  const host = (name, filename) => ({ driver: 'file', 'node-name': name, filename });
  const engine = await startEngine(t, { blockdevs: [qcow2(image)], exports: [fuseExport(mountpoint)] });
  for (const options of [host('base', files.file('base.img', data)), host('empty', empty)]) {
    await engine.execute('blockdev-add', options);
  }
  await reopen(engine, qcow2(image, { backing: 'base' }));
  t.true(data.equals(await readFile(mountpoint)));
  await t.throwsAsync(reopen(engine, qcow2(image, { backing: 'base', file: 'empty' })), {
    message: /empty.img/,
  });
  await engine.execute('blockdev-del', { 'node-name': 'empty' });

  // A thread that starts now must get the children before their parent.
  await engine.execute('object-add', iothreads('late')[0]);
  const disk = await engine.open('disk', { iothread: 'late' });
  t.true(data.equals(await disk.read(0, MIB)));

  const other = await createImage(files, 'other.qcow2');
  await qemuIo(other, 'write -P 9 0 1M');
  await engine.execute('blockdev-add', host('other', other));
  await reopen(engine, qcow2(image, { backing: null, file: 'other' }));
  t.true(Buffer.alloc(MIB, 9).equals(await readFile(mountpoint)));
  t.is((await qemuIo(image, 'write 0 1k')).code, 0, 'the former file is closed');
});

test.serial('a node that cannot be restored fails its requests, until it is reopened', async (t) => {
  const image = await createImage(scratch(t), 'disk.qcow2');
  const engine = await startEngine(t, { blockdevs: [qcow2(image)] });
  const disk = await engine.open('disk');
  const setMagic = (text) => run('sh', ['-c', `printf ${text} | dd of="$0" conv=notrunc`, image]);
  await setMagic('BAD');
  await t.throwsAsync(reopen(engine, qcow2(image)));
  await t.throwsAsync(disk.write(0, Buffer.alloc(4)), { code: 'EIO', message: /needs blockdev-reopen/ });
  await t.throwsAsync(disk.flush(), { code: 'EIO' });
  await setMagic('QFI');
  await reopen(engine, qcow2(image));
  await t.notThrowsAsync(disk.write(0, Buffer.alloc(4)));
});

test.serial('an image is handed from one engine to another and back', async (t) => {
  const files = scratch(t);
  const image = await createImage(files, 'disk.qcow2');
  const mountpoint = files.file('mount');
  const source = await startEngine(t, {
    blockdevs: [qcow2(image)],
    exports: [fuseExport(mountpoint, { 'allow-inactive': true })],
  });
  const target = await startEngine(t, { blockdevs: [qcow2(image, { active: false })] });
  await withDisk(source, async (disk) => {
    await disk.write(0, Buffer.from('first'));
    await t.throwsAsync(setActive(source, false, 'disk'), { message: /in use by a disk/ });
  });
  await t.throwsAsync(setActive(target, true), { code: 'EBUSY' });
  t.false((await describe(target)).active);

  await setActive(source, false, 'disk');
  t.not((await attempt('dd', ['if=/dev/zero', `of=${mountpoint}`, 'count=1', 'conv=notrunc'])).code, 0);
  await t.throwsAsync(target.execute('block-export-add', fuseExport(files.path('missing'))));
  t.false((await describe(target)).active);
  await target.execute('block-export-add', fuseExport(files.file('second')));
  t.true((await describe(target)).active);
  await withDisk(target, (disk) => disk.write(512 * KIB, Buffer.from('second')));
  await target.close();

  await setActive(source, true, 'disk');
  const seen = await readFile(mountpoint, 'latin1');
  t.deepEqual([seen.indexOf('first'), seen.indexOf('second')], [0, 512 * KIB]);
  await withDisk(source, (disk) => disk.write(256 * KIB, Buffer.from('third')));
  await source.close();
  t.regex(await run('qemu-img', ['check', image]), /No errors/);
});

test.serial('an IOThread is deleted once it serves no one, and its nodes move', async (t) => {
  const files = scratch(t);
  const image = await createImage(files, 'disk.qcow2');
  const engine = await startEngine(t, {
    objects: iothreads('io'),
    blockdevs: [qcow2(image)],
    exports: [fuseExport(files.file('mount'), { iothread: 'io' })],
  });
  await t.throwsAsync(engine.execute('object-del', { id: 'io' }), { message: /in use by export "fuse"/ });
  await engine.execute('block-export-del', { id: 'fuse' });
  await engine.execute('object-del', { id: 'io' });
  await engine.execute('object-add', iothreads('again')[0]);
  const disk = await engine.open('disk', { iothread: 'again' });
  await disk.write(0, Buffer.alloc(KIB, 5));
  t.regex((await qemuIo(image, 'read 0 1k', '-r')).stderr, /lock/);
  await engine.close();
  t.is((await qemuIo(image, 'read -P 5 0 1k')).code, 0);
});

test.serial('a user goes over to another node', async (t) => {
  const files = scratch(t);
  const second = rawNode(files.file('second.img', 'second'), { 'node-name': 'second' });
  const engine = await startEngine(t, { blockdevs: [rawNode(files.file('first.img', 'first.')), second] });
  const disk = await engine.open('disk');
  const { nodes } = engine.supervisor;
  const attachment = [...nodes.get('disk').users.keys()].find((user) => user instanceof Attachment);
  await reconfigure(engine.supervisor, {
    nodes: new Map(),
    moves: new Map([[attachment, nodes.get('second')]]),
  });
  t.is(String(await disk.read(0, 6)), 'second');
  await t.notThrowsAsync(engine.execute('blockdev-del', { 'node-name': 'disk' }));
});
