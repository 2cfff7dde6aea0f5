import { randomBytes } from 'node:crypto';
import test from 'ava';
import { MIB } from '../../helpers/scratch.js';
import { folder, jobEngine, same, SIZE, startWriters } from './_setup.js';

async function underWrites(t, run) {
  const files = folder(t);
  const model = await files.chain();
  const backing = files.node('mid', 'mid.qcow2', { backing: files.node('base', 'base.raw') });
  const engine = await jobEngine(t, [files.node('disk', 'top.qcow2', { backing })]);
  const writers = (await startWriters(engine, model)).go();
  await run(engine, writers, files);
  await engine.succeeds();
  await writers.make(30);
  await writers.stop();
  same(t, await writers.disks[1].read(0, SIZE), model);
  const nodes = await engine.execute('query-named-block-nodes', { flat: true });
  await engine.close();
  const images = nodes
    .filter(({ drv }) => drv !== 'file')
    .map((node) => `${node['node-name']} ${node.ro ? 'ro' : 'rw'}`);
  return { files, model, images: images.sort() };
}

const backingName = async (files, name) => (await files.info(name))['backing-filename'];

test.serial('a stream flattens a chain under writes', async (t) => {
  const { files, model, images } = await underWrites(t, (engine) =>
    engine.start('block-stream', { speed: 20 * MIB }),
  );
  t.deepEqual(images, ['disk rw']);
  t.is(await backingName(files, 'top.qcow2'), undefined);
  same(t, await files.contents('top.qcow2'), model);
});

test.serial('a stream stops at its base', async (t) => {
  const args = { 'base-node': 'base', 'backing-file': 'base.raw' };
  const { files, model, images } = await underWrites(t, (engine) => engine.start('block-stream', args));
  t.deepEqual(images, ['base ro', 'disk rw']);
  t.is(await backingName(files, 'top.qcow2'), 'base.raw');
  same(t, await files.contents('top.qcow2'), model);
});

test.serial('a stream into a backing image leaves it read-only again', async (t) => {
  const { files, model, images } = await underWrites(t, (engine) =>
    engine.start('block-stream', { device: 'mid' }),
  );
  t.deepEqual(images, ['disk rw', 'mid ro']);
  t.is(await backingName(files, 'mid.qcow2'), undefined);
  same(t, await files.contents('top.qcow2'), model);
});

test.serial('an intermediate commit drops its top from the chain under writes', async (t) => {
  const { files, model, images } = await underWrites(t, (engine, _writers, { path }) =>
    engine.start('block-commit', { top: path('mid.qcow2') }),
  );
  t.deepEqual(images, ['base ro', 'disk rw']);
  t.like(await files.info('top.qcow2'), {
    'backing-filename': files.path('base.raw'),
    'backing-filename-format': 'raw',
  });
  same(t, await files.contents('top.qcow2'), model);
});

for (const [base, file] of [
  ['base', 'base.raw'],
  ['mid', 'mid.qcow2'],
]) {
  test.serial(`an active commit into ${file} moves the clients there under writes`, async (t) => {
    const { files, model } = await underWrites(t, async (engine, writers) => {
      await engine.start('block-commit', { 'base-node': base });
      await engine.take('READY');
      await writers.make(100);
      await engine.execute('job-complete', { id: 'job' });
    });
    same(t, await files.contents(file), model);
  });
}

for (const [command, args, result] of [
  ['block-stream', { base: 'base.raw' }, 'top.qcow2'],
  ['block-commit', {}, 'base.raw'],
]) {
  test.serial(`${command} keeps the zeroes past the end of a short image`, async (t) => {
    const files = folder(t);
    files.file('base.raw', randomBytes(4 * MIB));
    await files.qemu('create -f qcow2 -b base.raw -F raw mid.qcow2 1000k');
    await files.qemu('create -f qcow2 -b mid.qcow2 -F qcow2 top.qcow2 6M');
    const model = await files.contents('top.qcow2');
    const engine = await jobEngine(t, [files.node('disk', 'top.qcow2')]);
    engine.on('BLOCK_JOB_READY', () => engine.execute('job-complete', { id: 'job' }));
    await engine.start(command, args);
    await engine.succeeds();
    await engine.close();
    same(t, await files.contents(result), model);
  });
}

test.serial('a stream that ignored an error fails in the end, and keeps the chain', async (t) => {
  const files = folder(t);
  const model = await files.chain();
  const image = files.node('mid', 'mid.qcow2');
  const backing = {
    driver: 'blkdebug',
    image,
    'inject-error': [{ event: 'none', iotype: 'read', once: true }],
  };
  const engine = await jobEngine(t, [files.node('disk', 'top.qcow2', { backing })]);
  await engine.start('block-stream', { 'on-error': 'ignore' });
  t.like(await engine.take('ERROR'), { operation: 'read', action: 'ignore' });
  t.regex((await engine.take('COMPLETED')).error, /./);
  await engine.close();
  t.is(await backingName(files, 'top.qcow2'), 'mid.qcow2');
  same(t, await files.contents('top.qcow2'), model);
});

test.serial('a cancelled commit leaves the chain as it read, and a shared base is refused', async (t) => {
  const files = folder(t);
  const model = await files.chain();
  await files.qemu('create -f qcow2 sibling.qcow2 8M');
  const backing = files.node('mid', 'mid.qcow2', { backing: files.node('base', 'base.raw') });
  const blockdevs = [
    files.node('disk', 'top.qcow2', { backing }),
    files.node('sibling', 'sibling.qcow2', { backing: 'base' }),
  ];
  const engine = await jobEngine(t, blockdevs);
  await t.throwsAsync(engine.start('block-commit'), { message: /"sibling" also lies on "base"/ });
  await engine.execute('blockdev-del', { 'node-name': 'sibling' });
  await engine.start('block-commit');
  await engine.take('READY');
  await engine.execute('blockdev-add', blockdevs[1]);
  await t.throwsAsync(engine.open('sibling'), { code: 'EBUSY', message: /"base" is in use/ });
  await engine.execute('blockdev-del', { 'node-name': 'sibling' });
  await engine.execute('job-cancel', { id: 'job' });
  await engine.take('CANCELLED');
  await t.throwsAsync(engine.open('base', { writable: true }), { code: 'EROFS' });
  await engine.close();
  same(t, await files.contents('top.qcow2'), model);
});

test.serial('a commit that would uncover the base past the end of a short image is refused', async (t) => {
  const files = folder(t);
  files.file('base.raw', randomBytes(4 * MIB));
  await files.qemu('create -f qcow2 -b base.raw -F raw mid.qcow2 1M');
  await files.qemu('create -f qcow2 -b mid.qcow2 -F qcow2 top.qcow2 6M');
  const engine = await jobEngine(t, [files.node('disk', 'top.qcow2')]);
  await t.throwsAsync(engine.start('block-commit', { top: 'mid.qcow2' }), { message: /reads zeroes past/ });
});

test.serial("a commit that grows its base does not uncover the base's own backing file", async (t) => {
  const files = folder(t);
  files.file('base.raw', randomBytes(4 * MIB));
  await files.qemu('create -f qcow2 -b base.raw -F raw mid.qcow2 1000k');
  await files.qemu('create -f qcow2 -b mid.qcow2 -F qcow2 top.qcow2 6M');
  const model = await files.contents('top.qcow2');
  const engine = await jobEngine(t, [files.node('disk', 'top.qcow2')]);
  await engine.start('block-commit', { base: 'mid.qcow2' });
  await engine.take('READY');
  await engine.execute('job-complete', { id: 'job' });
  await engine.succeeds();
  await engine.close();
  same(t, await files.contents('mid.qcow2'), model);
});
