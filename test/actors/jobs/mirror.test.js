import { randomBytes } from 'node:crypto';
import { statSync } from 'node:fs';
import { open } from 'node:fs/promises';
import test from 'ava';
import { fuseExport } from '../../helpers/engine.js';
import { GIB, MIB } from '../../helpers/scratch.js';
import { folder, jobEngine, same, SIZE, startWriters } from './_setup.js';

for (const [sync, mode] of [
  ['full', 'background'],
  ['full', 'write-blocking'],
  ['top', 'background'],
  ['top', 'write-blocking'],
  ['none', 'write-blocking'],
]) {
  test.serial(`a ${sync} ${mode} mirror switches over under writes and loses none`, async (t) => {
    const files = folder(t);
    const model = await files.chain();
    const engine = await jobEngine(t, [files.node('disk', 'top.qcow2')]);
    const writers = (await startWriters(engine, model)).go();
    const target = files.path('new.qcow2');
    await engine.start('drive-mirror', { target, sync, 'copy-mode': mode, 'node-name': 'new' });
    await engine.take('READY');
    await writers.make(100);
    await engine.execute('job-complete', { id: 'job' });
    await engine.succeeds();
    await engine.execute(
      sync === 'none' ? 'query-jobs' : 'blockdev-del',
      sync === 'none' ? {} : { 'node-name': 'disk' },
    );
    await writers.make(50);
    await writers.stop();
    same(t, await writers.disks[0].read(0, SIZE), model);
    await engine.close();
    same(t, await files.contents('new.qcow2'), model);
    const backing = { full: undefined, top: files.path('mid.qcow2'), none: files.path('top.qcow2') }[sync];
    t.is((await files.info('new.qcow2'))['backing-filename'], backing);
  });
}

test.serial(
  'a ready mirror that is cancelled leaves a whole copy, and the clients on the source',
  async (t) => {
    const files = folder(t);
    const model = await files.chain();
    files.file('new.raw', randomBytes(SIZE));
    const engine = await jobEngine(t, [files.node('disk', 'top.qcow2'), files.node('new', 'new.raw')]);
    await engine.start('blockdev-mirror', { target: 'new', sync: 'full', granularity: 4096 });
    // Opened after the job began.
    const writers = await startWriters(engine, model);
    await engine.take('READY');
    await writers.burst(100);
    await engine.execute('block-job-change', { id: 'job', type: 'mirror', 'copy-mode': 'write-blocking' });
    await writers.burst(100);
    await engine.execute('block-job-cancel', { device: 'job' });
    await engine.succeeds();
    const copy = Buffer.from(model);
    await writers.burst(20);
    await engine.close();
    same(t, files.read('new.raw'), copy);
    same(t, await files.contents('top.qcow2'), model);
  },
);

test.serial('a write-blocking mirror has a write in the target when it returns', async (t) => {
  const files = folder(t);
  const model = randomBytes(SIZE);
  files.file('disk.raw', model);
  const engine = await jobEngine(t, [files.node('disk', 'disk.raw')]);
  await engine.start('drive-mirror', {
    target: files.path('new.raw'),
    sync: 'full',
    'copy-mode': 'write-blocking',
  });
  await engine.take('READY');
  await engine.execute('job-pause', { id: 'job' });
  await engine.reaches('standby');
  await (await startWriters(engine, model)).burst(100);
  same(t, files.read('new.raw'), model);
  t.like(await engine.execute('query-block-jobs'), [{ 'actively-synced': true, paused: true }]);
});

test.serial('a disk moves under an open file of a writable FUSE export, and stays sparse', async (t) => {
  const files = folder(t);
  files.file('disk.raw', 64 * GIB);
  const exports = [fuseExport(files.file('mounted'))];
  const engine = await jobEngine(t, [files.node('disk', 'disk.raw')], { exports });
  const file = await open(files.path('mounted'), 'r+');
  try {
    await file.write('before', 3 * GIB);
    await engine.start('drive-mirror', { target: files.path('new.raw'), sync: 'full', 'node-name': 'new' });
    await engine.take('READY');
    await file.write('during', 3 * GIB + 6);
    await t.throwsAsync(file.truncate(65 * GIB), { code: 'EBUSY' });
    await engine.execute('block-job-complete', { device: 'job' });
    await engine.succeeds();
    await file.write('after', 3 * GIB + 12);
  } finally {
    await file.close();
  }
  t.like(await engine.execute('query-block-exports'), [{ 'node-name': 'new' }]);
  t.is(String(await (await engine.open('new')).read(3 * GIB, 17)), 'beforeduringafter');
  t.is(String(await (await engine.open('disk')).read(3 * GIB, 13)), 'beforeduring\0');
  t.true(statSync(files.path('new.raw')).blocks * 512 < MIB);
});

test.serial('a full target fails a mirror, and no client', async (t) => {
  const files = folder(t);
  const model = await files.chain();
  const small = await files.smallFolder('small', MIB);
  const engine = await jobEngine(t, [files.node('disk', 'top.qcow2')]);
  const before = await engine.nodeNames();
  const writers = (await startWriters(engine, model)).go();
  await engine.start('drive-mirror', {
    target: `${small}/new.qcow2`,
    sync: 'full',
    'copy-mode': 'write-blocking',
  });
  t.like(await engine.take('ERROR'), { operation: 'write', action: 'report' });
  t.regex((await engine.take('COMPLETED')).error, /no space/i);
  await writers.make(20);
  await writers.stop();
  t.deepEqual(await engine.nodeNames(), before);
  await engine.close();
  same(t, await files.contents('top.qcow2'), model);
});

test.serial(
  'a mirror tries again under the policy ignore, and does not switch to a target it cannot flush',
  async (t) => {
    const files = folder(t);
    const model = await files.chain();
    const target = (name, rule) => ({
      'node-name': name,
      driver: 'blkdebug',
      image: { driver: 'file', filename: files.file(name, SIZE) },
      'inject-error': [{ event: 'none', ...rule }],
    });
    const targets = [
      target('flaky', { iotype: 'write', once: true }),
      target('volatile', { iotype: 'flush' }),
    ];
    const engine = await jobEngine(t, [files.node('disk', 'top.qcow2'), ...targets]);
    await engine.start('blockdev-mirror', { target: 'flaky', sync: 'full', 'on-target-error': 'ignore' });
    t.like(await engine.take('ERROR'), { action: 'ignore' });
    await engine.take('READY');
    same(t, files.read('flaky'), model);
    await engine.execute('job-cancel', { id: 'job' });
    await engine.take('CANCELLED');
    await engine.start('blockdev-mirror', { target: 'volatile', sync: 'full' });
    t.regex((await engine.take('READY', 'COMPLETED')).error, /./);
  },
);

test.serial('replaces swaps the node beneath a filter', async (t) => {
  const files = folder(t);
  const model = await files.chain();
  const filter = { 'node-name': 'disk', driver: 'blkdebug', image: 'image' };
  const engine = await jobEngine(t, [files.node('image', 'top.qcow2'), filter]);
  const writers = (await startWriters(engine, model)).go();
  await engine.start('drive-mirror', { target: files.path('new.qcow2'), sync: 'full', replaces: 'image' });
  await engine.take('READY');
  await engine.execute('job-complete', { id: 'job' });
  await engine.succeeds();
  await engine.execute('blockdev-del', { 'node-name': 'image' });
  await writers.make(20);
  await writers.stop();
  await engine.close();
  same(t, await files.contents('new.qcow2'), model);
});

test.serial('bad targets and conflicts are refused with the cause, and change nothing', async (t) => {
  const files = folder(t);
  const model = await files.chain();
  files.file('new.raw', SIZE);
  files.file('short.raw', MIB);
  const disk = files.node('disk', 'top.qcow2');
  const engine = await jobEngine(t, [disk, files.node('new', 'new.raw'), files.node('short', 'short.raw')]);
  const before = await engine.nodeNames();
  const refuses = (command, args, message) => t.throwsAsync(engine.start(command, args), { message });
  await refuses('blockdev-mirror', { target: 'short', sync: 'full' }, /different sizes/);
  await refuses('blockdev-mirror', { target: 'disk', sync: 'full' }, /depend on each other/);
  await refuses('blockdev-mirror', { target: 'new', sync: 'full', granularity: 1000 }, /power of two/);
  await refuses('drive-mirror', { target: files.path('base.raw'), sync: 'full' }, /is open as/);
  await refuses('blockdev-backup', { target: 'new', sync: 'full', compress: true }, /compressed/);
  const other = await engine.open('new');
  await refuses('blockdev-mirror', { target: 'new', sync: 'full' }, /in use by a disk/);
  await other.close();
  t.deepEqual((await engine.nodeNames()).sort(), before.sort());
  await engine.start('blockdev-mirror', { target: 'new', sync: 'full', speed: 1 });
  await refuses('block-stream', {}, /already in use/);
  await refuses('block-stream', { 'job-id': 'other' }, /busy.*job "job"/);
  await t.throwsAsync(engine.open('new'), { code: 'EBUSY' });
  const reopened = { options: [{ ...disk, backing: null }] };
  await t.throwsAsync(engine.execute('blockdev-reopen', reopened), { message: /busy/ });
  await engine.close();
  t.like(await engine.take('CANCELLED'), { device: 'job' });
  same(t, await files.contents('top.qcow2'), model);
});
