import test from 'ava';
import { BUCKET_NAMES, Buckets } from '../../../dist/engine/filters/throttle/buckets.js';
import { fuseExport, startEngine } from '../../helpers/engine.js';
import { attempt, eventually, launch } from '../../helpers/process.js';
import { MIB, scratch } from '../../helpers/scratch.js';
import { openOnTwoThreads } from './_setup.js';

const group = (options) => ({ 'qom-type': 'throttle-group', id: 'group', ...options });
const node = (name) => ({
  'node-name': name,
  driver: 'throttle',
  'throttle-group': 'group',
  file: { driver: 'null-co' },
});
const LIMITS = { path: 'group', property: 'limits' };

/** How many requests a client that never rests gets through in each second, on a made-up clock. */
function simulate(name, limits, bytes, seconds) {
  const buckets = new Buckets();
  buckets.configure(new Proxy(limits, { get: (_, key) => limits[key] ?? Number(key.endsWith('-length')) }));
  const bucket = BUCKET_NAMES.indexOf(name);
  const counts = Array(seconds).fill(0);
  for (let nowMs = 0; nowMs < seconds * 1000; nowMs++) {
    for (; buckets.opensAtMs(bucket) < 1e6 + nowMs; counts[Math.floor(nowMs / 1000)]++) {
      buckets.pour(bucket, bytes, 1e6 + nowMs, 1);
    }
  }
  return counts.map((count) => Math.round(count / 10) * 10);
}

test.serial('a bucket allows a tenth of a second at once, and then its rate', (t) => {
  t.deepEqual(simulate('iops-total', { 'iops-total': 1000 }, 512, 3), [1100, 1000, 1000]);
  t.deepEqual(simulate('bps-read', { 'bps-read': 100 * MIB }, MIB, 2), [110, 100]);
});

test.serial('iops-size makes a large request count as several', (t) => {
  t.deepEqual(simulate('iops-write', { 'iops-write': 400, 'iops-size': 1024 }, 4096, 2), [110, 100]);
});

test.serial('a burst runs at the maximum until its bucket is full', (t) => {
  const limits = { 'iops-total': 100, 'iops-total-max': 1000, 'iops-total-max-length': 2 };
  t.deepEqual(simulate('iops-total', limits, 512, 4), [1100, 1000, 200, 100]);
});

test.serial('limits that QEMU refuses are refused, and the old ones stay', async (t) => {
  const engine = await startEngine(t, {
    objects: [group({ 'x-bps-write': 4096, limits: { 'iops-total': 50 } })],
  });
  for (const limits of [
    { 'bps-total': 1, 'bps-read': 1 },
    { 'iops-total': 10, 'iops-total-max': 5 },
    { 'bps-read-max': 5 },
    { 'iops-total-max-length': 0 },
    { 'iops-total-max-length': 2 },
    { 'iops-total': -1 },
  ]) {
    await t.throwsAsync(engine.execute('qom-set', { ...LIMITS, value: limits }), { code: 'EINVAL' });
    const qemu = await attempt('qemu-storage-daemon', ['--object', JSON.stringify(group({ limits }))], {
      timeout: 20_000,
    });
    t.is(qemu.code, 1);
  }
  await engine.execute('qom-set', { ...LIMITS, value: { 'bps-read': 7 } });
  t.like(await engine.execute('qom-get', LIMITS), { 'bps-write': 4096, 'iops-total': 50, 'bps-read': 7 });
});

/** After one request, each further one would have to wait for over an hour. */
async function stalled(t) {
  const { engine, disks } = await openOnTwoThreads(
    t,
    [
      { 'node-name': 'null', driver: 'null-co' },
      { ...node('disk'), file: 'null' },
    ],
    [group({ limits: { 'bps-read': 1 } })],
  );
  await disks[0].read(0, 4096);
  const state = { finished: 0 };
  const waiting = Promise.all(disks.map((disk) => disk.read(0, 4096).then(() => state.finished++)));
  for (const disk of disks) await disk.write(0, Buffer.alloc(512));
  t.is(state.finished, 0);
  return { engine, disks, waiting };
}

test.serial('new limits apply to the requests that wait', async (t) => {
  const { engine, waiting } = await stalled(t);
  await t.throwsAsync(engine.execute('object-del', { id: 'group' }), { message: /node "disk"/ });
  await engine.execute('qom-set', { ...LIMITS, value: { 'bps-read': 0 } });
  await waiting;
});

test.serial('a drain does not wait out the queue, and the limit holds again afterwards', async (t) => {
  const { engine, disks, waiting } = await stalled(t);
  await engine.execute('block_resize', { 'node-name': 'disk', size: MIB });
  await waiting;
  const read = disks[0].read(0, 512).then(() => 'read');
  t.is(await Promise.race([read, disks[0].flush().then(() => 'flush')]), 'flush');
});

test.serial('a shutdown does not wait out the queue', async (t) => {
  const { engine, waiting } = await stalled(t);
  await Promise.all([engine.close(), waiting]);
});

test.serial('deleting an export does not wait out the queue', async (t) => {
  const mountpoint = scratch(t).file('disk.raw');
  const objects = [group({ limits: { 'bps-read': 1 } })];
  const engine = await startEngine(t, {
    objects,
    blockdevs: [node('disk')],
    exports: [fuseExport(mountpoint)],
  });
  await engine.execute('trace-event-set-state', { name: 'blk_request', enable: true });
  const { result } = launch('dd', [`if=${mountpoint}`, 'of=/dev/null', 'bs=4k', 'count=2']);
  await eventually(() => engine.logged.filter((text) => text === 'blk_request').length === 2);
  await engine.execute('block-export-del', { id: 'fuse', mode: 'hard' });
  t.regex((await result).stderr, /2\+0 records in/);
});

test.serial('nodes share a group evenly, whatever their depths and threads, and so do threads', async (t) => {
  const objects = [group({ limits: { 'iops-total': 100 } })];
  const { engine, disks } = await openOnTwoThreads(t, [node('disk'), node('other')], objects);
  const clients = [
    [disks[0], 60],
    [disks[1], 20],
    [await engine.open('other', { iothread: 'b' }), 20],
  ];
  const served = [];
  const work = async (disk, index) => {
    while (served.length < 300) await disk.writeZeroes(0, 512).then(() => served.push(index));
  };
  for (const [index, [disk, depth]] of clients.entries()) {
    for (let count = 0; count < depth; count++) void work(disk, index);
  }
  await eventually(() => served.length >= 300);
  const shares = clients.map((_, index) => served.slice(60, 300).filter((who) => who === index).length / 240);
  t.log(shares);
  t.deepEqual(
    shares.map((share) => Math.round(share * 4)),
    [1, 1, 2],
  );
});

test.serial('a reopen moves a node to another group', async (t) => {
  const { engine, disks, waiting } = await stalled(t);
  await engine.execute('object-add', group({ id: 'free' }));
  const options = [{ ...node('disk'), file: 'null', 'throttle-group': 'free' }];
  await Promise.all([engine.execute('blockdev-reopen', { options }), waiting]);
  for (const disk of disks) await disk.read(0, 4096);
  await t.notThrowsAsync(engine.execute('object-del', { id: 'group' }));
});
