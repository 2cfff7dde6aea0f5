import { randomBytes } from 'node:crypto';
import test from 'ava';
import { run } from '../../helpers/process.js';
import { KIB, MIB } from '../../helpers/scratch.js';
import { folder, jobEngine, same, SIZE, startWriters } from './_setup.js';

async function setUp(t, more = () => []) {
  const files = folder(t);
  const model = await files.chain();
  const engine = await jobEngine(t, [files.node('disk', 'top.qcow2'), ...(await more(files))]);
  return { files, model, engine, writers: await startWriters(engine, model) };
}

/** Runs a backup under writes, and returns the disk as it was at its start. */
async function backUp({ engine, writers, model }, command, args) {
  const then = Buffer.from(model);
  await engine.start(command, { speed: 1, ...args });
  await writers.go().make(40);
  await engine.unleash().catch(() => undefined);
  await engine.succeeds();
  await writers.stop();
  return then;
}

async function dirtyBytes(engine) {
  const nodes = await engine.execute('query-named-block-nodes', { flat: true });
  return nodes.find((node) => node['node-name'] === 'disk')['dirty-bitmaps'][0].count;
}

for (const args of [{ sync: 'full' }, { sync: 'top' }, { sync: 'full', compress: true }]) {
  test.serial(`a backup with ${JSON.stringify(args)} is the disk at its start`, async (t) => {
    const context = await setUp(t);
    const { files, model, engine } = context;
    const then = await backUp(context, 'drive-backup', { ...args, target: files.path('backup.qcow2') });
    await engine.close();
    same(t, await files.contents('backup.qcow2'), then);
    same(t, await files.contents('top.qcow2'), model);
    t.is(
      /"compressed-clusters"/.test(await files.qemu('check --output=json backup.qcow2')),
      args.compress === true,
    );
  });
}

test.serial('incremental backups hold what changed, and a cancelled one keeps its dirty bits', async (t) => {
  const context = await setUp(t);
  const { files, engine, writers } = context;
  await engine.execute('block-dirty-bitmap-add', { node: 'disk', name: 'changes' });
  const full = {
    sync: 'full',
    bitmap: 'changes',
    'bitmap-mode': 'on-success',
    target: files.path('0.qcow2'),
  };
  await backUp(context, 'drive-backup', full);
  await files.qemu('create -f qcow2 -b 0.qcow2 -F qcow2 1.qcow2');
  const next = { sync: 'incremental', bitmap: 'changes', target: files.path('1.qcow2'), mode: 'existing' };
  const before = await dirtyBytes(engine);
  await engine.start('drive-backup', { ...next, speed: 1 });
  const clearing = engine.execute('block-dirty-bitmap-clear', { node: 'disk', name: 'changes' });
  await t.throwsAsync(clearing, { message: /in use by job/ });
  await engine.execute('job-cancel', { id: 'job' });
  await engine.take('CANCELLED');
  t.is(await dirtyBytes(engine), before);
  const then = await backUp(context, 'drive-backup', next);
  same(t, await files.contents('1.qcow2'), then);
  await files.qemu('create -f qcow2 -b 1.qcow2 -F qcow2 2.qcow2');
  await engine.start('drive-backup', { ...next, target: files.path('2.qcow2') });
  await engine.succeeds();
  t.is(await dirtyBytes(engine), 0);
  same(t, await files.contents('2.qcow2'), context.model);
  await writers.disks[0].write(100, Buffer.from('x'));
  await engine.start('drive-backup', {
    sync: 'bitmap',
    bitmap: 'changes',
    'bitmap-mode': 'never',
    target: files.path('3.qcow2'),
  });
  t.like(await engine.take('COMPLETED'), { len: 64 * KIB, error: undefined });
  t.is(await dirtyBytes(engine), 64 * KIB);
});

test.serial('with bitmap-mode always, a second backup finishes what a cancelled one began', async (t) => {
  const { files, engine, model } = await setUp(t);
  await engine.execute('block-dirty-bitmap-add', { node: 'disk', name: 'rest' });
  const args = { bitmap: 'rest', 'bitmap-mode': 'always', target: files.path('backup.qcow2') };
  await engine.start('drive-backup', { ...args, sync: 'full', speed: 1 });
  while ((await engine.execute('query-block-jobs'))[0].offset === 0);
  await engine.execute('job-cancel', { id: 'job' });
  const { offset } = await engine.take('CANCELLED');
  t.is(await dirtyBytes(engine), SIZE - offset);
  await engine.start('drive-backup', { ...args, sync: 'bitmap', mode: 'existing' });
  await engine.succeeds();
  same(t, await files.contents('backup.qcow2'), model);
});

test.serial('an incremental backup keeps its zeroes when it gets a backing file afterwards', async (t) => {
  const { files, engine, writers, model } = await setUp(t);
  files.file('full.raw', model);
  await engine.execute('block-dirty-bitmap-add', { node: 'disk', name: 'changes' });
  await writers.disks[0].writeZeroes(MIB, 2 * MIB);
  await engine.start('drive-backup', {
    sync: 'incremental',
    bitmap: 'changes',
    target: files.path('next.qcow2'),
  });
  await engine.succeeds();
  t.true(files.read('next.qcow2').length < MIB);
  await files.qemu('rebase -u -b full.raw -F raw next.qcow2');
  same(t, await files.contents('next.qcow2'), model.fill(0, MIB, 3 * MIB));
});

test.serial('a backup pauses on a full target, and goes on once there is room', async (t) => {
  const { files, engine, model } = await setUp(t);
  const small = await files.smallFolder('small', MIB);
  await engine.start('drive-backup', {
    sync: 'full',
    target: `${small}/backup.qcow2`,
    'on-target-error': 'enospc',
  });
  t.like(await engine.take('ERROR'), { operation: 'write', action: 'stop' });
  await engine.reaches('paused');
  t.like(await engine.execute('query-block-jobs'), [{ 'io-status': 'nospace' }]);
  await run('mount', ['-o', `remount,size=${32 * MIB}`, small]);
  await engine.execute('job-resume', { id: 'job' });
  await engine.succeeds();
  await files.qemu('convert -O raw small/backup.qcow2 backup.raw');
  same(t, files.read('backup.raw'), model);
});

for (const policy of ['break-guest-write', 'break-snapshot']) {
  test.serial(`with ${policy}, that is what a full target does`, async (t) => {
    const { files, engine, writers, model } = await setUp(t);
    const target = `${await files.smallFolder('small', MIB)}/backup.raw`;
    await engine.start('drive-backup', {
      sync: 'full',
      format: 'raw',
      target,
      speed: 1,
      'on-cbw-error': policy,
    });
    const data = randomBytes(MIB);
    const writing = writers.disks[0].write(2 * MIB, data).then(() => writers.disks[0].write(4 * MIB, data));
    if (policy === 'break-guest-write') {
      await t.throwsAsync(writing, { code: 'ENOSPC' });
      same(t, await writers.disks[1].read(4 * MIB, MIB), model.subarray(4 * MIB, 5 * MIB));
    } else {
      await writing;
      t.regex((await engine.take('COMPLETED')).error, /could not be saved/);
    }
  });
}

test.serial('grouped backups fail together, and an aborted transaction starts none', async (t) => {
  const { files, engine } = await setUp(t, ({ file, node }) => {
    file('other.raw', randomBytes(SIZE));
    return [node('other', 'other.raw')];
  });
  const before = (await engine.nodeNames()).sort();
  const backup = (device, args) => ({
    type: 'drive-backup',
    data: { 'job-id': device, device, sync: 'full', target: files.path(`${device}.backup`), ...args },
  });
  await t.throwsAsync(
    engine.execute('transaction', { actions: [backup('disk'), { type: 'abort', data: {} }] }),
  );
  t.deepEqual(await engine.execute('query-jobs'), []);
  t.deepEqual((await engine.nodeNames()).sort(), before);
  await engine.execute('block-dirty-bitmap-add', { node: 'disk', name: 'changes' });
  await (await engine.open('disk')).write(0, Buffer.from('x'));
  const actions = [backup('other', { speed: 1 }), backup('disk', { sync: 'incremental', bitmap: 'changes' })];
  await engine.execute('transaction', { actions, properties: { 'completion-mode': 'grouped' } });
  await engine.reaches('waiting');
  await engine.execute('job-cancel', { id: 'other' });
  await engine.take('CANCELLED');
  await engine.take('CANCELLED');
  t.is(await dirtyBytes(engine), 64 * KIB);
});

async function readWhileWriting(t, reader, writers, then) {
  writers.go();
  for (let round = 0; round < 4; round++) same(t, await reader.read(0, SIZE), then);
  await writers.make(50);
  await writers.stop();
  same(t, await reader.read(0, SIZE), then);
}

test.serial('with sync none, an overlay of the disk keeps reading as the disk did', async (t) => {
  const { files, engine, model, writers } = await setUp(t);
  await files.qemu('create -f qcow2 scratch.qcow2 8M');
  await engine.execute('blockdev-add', files.node('view', 'scratch.qcow2', { backing: 'disk' }));
  await t.throwsAsync(engine.open('view', { writable: false }), { code: 'EBUSY' });
  await engine.start('blockdev-backup', { sync: 'none', target: 'view' });
  const reader = await engine.open('view', { writable: false, iothread: 'a' });
  await readWhileWriting(t, reader, writers, Buffer.from(model));
  await engine.execute('block-job-cancel', { device: 'job' });
  await engine.take('CANCELLED');
  await t.throwsAsync(reader.read(0, SIZE), { code: 'EIO' });
  await reader.close();
  await engine.execute('blockdev-del', { 'node-name': 'view' });
  t.false((await engine.execute('query-named-block-nodes')).some(({ drv }) => drv === 'copy-before-write'));
});

test.serial('with a bitmap, snapshot-access shows only what was dirty', async (t) => {
  const { files, engine, writers } = await setUp(t);
  await engine.execute('block-dirty-bitmap-add', { node: 'disk', name: 'changes' });
  await writers.disks[0].write(MIB, Buffer.from('old'));
  await Promise.all(writers.disks.map((disk) => disk.close()));
  const target = { driver: 'file', filename: files.file('scratch', SIZE) };
  const bitmap = { node: 'disk', name: 'changes' };
  await engine.execute('blockdev-add', {
    'node-name': 'keeper',
    driver: 'copy-before-write',
    file: 'disk',
    target,
    bitmap,
  });
  await engine.execute('blockdev-add', { 'node-name': 'view', driver: 'snapshot-access', file: 'keeper' });
  await (await engine.open('keeper')).write(MIB, Buffer.from('new'));
  const reader = await engine.open('view');
  t.is(String(await reader.read(MIB, 3)), 'old');
  await t.throwsAsync(reader.read(0, 3), { code: 'EACCES' });
});

test.serial('snapshot-access shows the disk as it was, until a range is discarded', async (t) => {
  const files = folder(t);
  const model = await files.chain();
  files.file('scratch.raw', SIZE);
  const [file, target] = [files.node('image', 'top.qcow2'), files.node('scratch', 'scratch.raw')];
  const engine = await jobEngine(t, [
    { 'node-name': 'disk', driver: 'copy-before-write', file, target },
    { 'node-name': 'view', driver: 'snapshot-access', file: 'disk', discard: 'unmap' },
  ]);
  const reader = await engine.open('view', { iothread: 'b' });
  await readWhileWriting(t, reader, await startWriters(engine, model), Buffer.from(model));
  await t.throwsAsync(engine.open('image'), { code: 'EBUSY' });
  await t.throwsAsync(reader.write(0, Buffer.from('x')), { code: 'ENOTSUP' });
  await reader.discard(0, MIB);
  await t.throwsAsync(reader.read(0, 512), { code: 'EACCES' });
  await t.notThrowsAsync(reader.read(MIB, 512));
});
