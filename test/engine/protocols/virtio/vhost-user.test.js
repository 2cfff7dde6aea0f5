import { readdirSync, readlinkSync } from 'node:fs';
import test from 'ava';
import { sampleDisk } from '../../../helpers/disks.js';
import { iothreads, rawNode, startEngine, startQemuDaemon } from '../../../helpers/engine.js';
import { imageFolder } from '../../../helpers/images.js';
import { exercise } from '../../../helpers/model.js';
import { eventually } from '../../../helpers/process.js';
import { MIB } from '../../../helpers/scratch.js';

const DISK_BYTES = 4 * MIB;
const LOAD = { operations: 300, maxLength: 1.5 * MIB };

const servers = {
  QSD: (t, filename, path, { writable = true, blockBytes = 512 } = {}) =>
    startQemuDaemon(t, [
      ...['--blockdev', `file,node-name=disk,discard=unmap,filename=${filename}`],
      '--export',
      `vhost-user-blk,id=e,node-name=disk,addr.type=unix,addr.path=${path},` +
        `writable=${writable ? 'on' : 'off'},logical-block-size=${blockBytes}`,
    ]),
  async engine(t, filename, path, { writable = true, blockBytes = 512 } = {}) {
    const served = { 'node-name': 'disk', addr: { type: 'unix', path }, 'logical-block-size': blockBytes };
    const engine = await startEngine(t, {
      iothreads: 1,
      blockdevs: [rawNode(filename, { discard: 'unmap' })],
      exports: [{ type: 'vhost-user-blk', id: 'e', writable, ...served }],
    });
    return { stop: () => engine.close() };
  },
};

async function serve(t, start, options) {
  const files = imageFolder(t);
  const model = sampleDisk(DISK_BYTES);
  const path = files.path('socket');
  const restart = () => start(t, files.path('raw'), path, options);
  files.file('raw', model);
  return { files, model, path, restart, server: await restart() };
}

async function attach(t, path, options = {}, format = 'raw') {
  const file = { driver: 'virtio-blk-vhost-user', path, ...options };
  const engine = await startEngine(t, {
    iothreads: 1,
    objects: iothreads('a', 'b'),
    blockdevs: [{ 'node-name': 'disk', driver: format, discard: 'unmap', file }],
  });
  const disks = [await engine.open('disk', { iothread: 'a' }), await engine.open('disk', { iothread: 'b' })];
  return { engine, disks };
}

function countSharedMemories() {
  const targets = readdirSync('/proc/self/map_files').map((name) => {
    try {
      return readlinkSync(`/proc/self/map_files/${name}`);
    } catch {
      return '';
    }
  });
  return targets.filter((target) => target.includes('memfd:block-engine')).length;
}

for (const [name, start] of Object.entries(servers)) {
  for (const blockBytes of [512, 4096]) {
    test.serial(`${name}: blocks of ${blockBytes} bytes match a model from two IOThreads`, async (t) => {
      const { files, model, path } = await serve(t, start, { blockBytes });
      const { engine, disks } = await attach(t, path);
      await exercise(disks, model, { seed: blockBytes, ...LOAD });
      await engine.close();
      t.true(files.read('raw').equals(model));
    });
  }

  test.serial(`${name}: a read-only device is refused for writing, and can be read`, async (t) => {
    const { model, path } = await serve(t, start, { writable: false });
    const engine = await startEngine(t, { iothreads: 1 });
    const node = { 'node-name': 'disk', driver: 'virtio-blk-vhost-user', path };
    await t.throwsAsync(engine.execute('blockdev-add', node), { message: /read-only\. Set read-only=on/ });
    await engine.execute('blockdev-add', { ...node, 'auto-read-only': true });
    const disk = await engine.open('disk');
    t.true((await disk.read(0, DISK_BYTES)).equals(model));
    await t.throwsAsync(disk.write(0, Buffer.alloc(512)), { code: 'EROFS' });
  });
}

test.serial('qcow2 on top matches a model, and qemu-img finds it clean', async (t) => {
  const files = imageFolder(t);
  const model = sampleDisk(2 * MIB);
  files.file('raw', model);
  await files.qemu('convert -O qcow2 raw small');
  const image = files.file('qcow2', Buffer.concat([files.read('small'), Buffer.alloc(8 * MIB)]));
  const server = await servers.QSD(t, image, files.path('socket'));
  const { engine, disks } = await attach(t, files.path('socket'), {}, 'qcow2');
  await exercise(disks, model, { seed: 3, operations: 300 });
  await engine.close();
  await server.stop();
  await files.qemu('check qcow2');
  await files.qemu('convert qcow2 back');
  t.true(files.read('back').equals(model));
});

test.serial('more requests than the queue holds wait their turn', async (t) => {
  const { model, path } = await serve(t, servers.QSD);
  const { disks } = await attach(t, path);
  const blocks = Array.from({ length: DISK_BYTES / 4096 }, (_, index) =>
    disks[index % 2].read(index * 4096, 4096),
  );
  t.true(Buffer.concat(await Promise.all(blocks)).equals(model));
});

test.serial('a killed server fails the requests in flight, and then the flush of what it had', async (t) => {
  const { model, path, server, restart } = await serve(t, servers.QSD);
  const { disks } = await attach(t, path);
  await disks[0].write(0, Buffer.alloc(512, 1));
  process.kill(server.pid, 'SIGSTOP');
  const failing = disks.map((disk) => t.throwsAsync(disk.read(0, DISK_BYTES), { code: 'EIO' }));
  await server.stop('SIGKILL');
  await Promise.all(failing);
  await restart();
  t.true((await disks[1].read(MIB, 512)).equals(model.subarray(MIB, MIB + 512)));
  await t.throwsAsync(disks[0].flush(), { message: /may be lost/ });
});

test.serial('with reconnect-delay, a server that is killed under load loses nothing', async (t) => {
  const { files, model, path, server, restart } = await serve(t, servers.QSD);
  const { engine, disks } = await attach(t, path, { 'reconnect-delay': 30 });
  await exercise(disks, model, { seed: 4, operations: 50 });
  await Promise.all([exercise(disks, model, { seed: 5, ...LOAD }), server.stop('SIGKILL').then(restart)]);
  await engine.close();
  t.true(files.read('raw').equals(model));
});

test.serial('a node whose IOThread dies during an outage waits for its server', async (t) => {
  const { model, path, server, restart } = await serve(t, servers.QSD);
  const { engine, disks } = await attach(t, path, { 'reconnect-delay': 30 });
  await server.stop('SIGKILL');
  const restarted = new Promise((resolve) => engine.on('IOTHREAD_RESTARTED', resolve));
  await engine.execute('x-kill-iothread', { id: '#pool0' });
  await restarted;
  const [bytes] = await Promise.all([disks[0].read(0, 512), restart()]);
  t.true(bytes.equals(model.subarray(0, 512)));
});

test.serial('a node connects again after its IOThread dies, and leaves no memory behind', async (t) => {
  const { model, path } = await serve(t, servers.QSD);
  const before = countSharedMemories();
  const { engine, disks } = await attach(t, path);
  const reloaded = [];
  engine.on('IOTHREAD_RESTARTED', (event) => reloaded.push(...event['reloaded-nodes']));
  await engine.execute('x-kill-iothread', { id: '#pool0' });
  await eventually(() => reloaded.includes('disk'));
  await exercise(disks, model, { seed: 6, operations: 50 });
  t.is(countSharedMemories(), before + 1);
  await engine.close();
  t.is(countSharedMemories(), before);
});
