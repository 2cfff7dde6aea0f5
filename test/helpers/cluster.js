// What the iscsi, gluster and rbd drivers must do beyond the conformance suite.
import { setTimeout } from 'node:timers/promises';
import test from 'ava';
import { iothreads, startEngine } from './engine.js';
import { imageFolder } from './images.js';
import { eventually, run } from './process.js';
import { testRemoteDriver } from './remote-conformance.js';
import { testMoveTo } from './remote-jobs.js';
import { MIB, scratch } from './scratch.js';

export async function openDisk(t, options, objects = []) {
  const engine = await startEngine(t, { objects, blockdevs: [{ 'node-name': 'disk', ...options }] });
  return { engine, disk: await engine.open('disk') };
}

function testCreation(name, server) {
  test.serial(`${name}: img convert creates an image that QEMU reads`, async (t) => {
    const files = imageFolder(t);
    const uri = (await server.put('sibling', Buffer.alloc(512))).uri.replace('sibling', 'created');
    files.file('source', Buffer.alloc(MIB, 7));
    await files.img(['convert', '-O', 'qcow2', 'source', uri]);
    const env = { ...process.env, ...server.qemuEnvironment };
    t.regex(await run('qemu-img', ['compare', files.path('source'), uri], { env }), /identical/);
  });
  testMoveTo(name, server);
}

export function testClusterDriver(name, startServer, { growable = true, losesWrites = true } = {}) {
  async function start(t) {
    const files = scratch(t);
    const real = await startServer(files.folder);
    t.teardown(() => real.stop());
    const put = async (title, bytes) => ({
      ...(await real.put(title, files.file(title, bytes))),
      path: files.path(title),
    });
    return { ...real, put };
  }
  const server = testRemoteDriver(name, { start, growable, impatient: { timeout: 3, 'reconnect-delay': 0 } });
  if (growable) testCreation(name, server);

  test.serial(
    `${name}: a write waits for the server, and one that timed out does not undo a newer one`,
    async (t) => {
      const { options } = await server.put('late', Buffer.alloc(MIB));
      const { disk } = await openDisk(t, { ...options, timeout: 3, 'reconnect-delay': 0 });
      await disk.write(0, Buffer.alloc(4096, 1));
      await disk.flush();
      await server.freeze();
      await t
        .throwsAsync(disk.write(0, Buffer.alloc(4096, 2)), { code: 'ETIMEDOUT' })
        .finally(() => server.thaw());
      await eventually(() =>
        disk.write(0, Buffer.alloc(4096, 3)).then(
          () => true,
          () => false,
        ),
      );
      await disk.flush();
      t.true((await disk.read(0, 4096)).equals(Buffer.alloc(4096, 3)));
    },
  );

  test.serial(`${name}: an IOThread can die while the library holds its write`, async (t) => {
    const { options } = await server.put('killed', Buffer.alloc(MIB));
    const blockdevs = [{ 'node-name': 'disk', ...options }];
    const engine = await startEngine(t, { iothreads: 1, objects: iothreads('user'), blockdevs });
    const disk = await engine.open('disk', { iothread: 'user' });
    await server.freeze();
    const stuck = disk.write(0, Buffer.alloc(4096, 2)).catch(() => undefined);
    const kills = ['#pool0', 'user'].map((id) => engine.execute('x-kill-iothread', { id }));
    await setTimeout(300).finally(() => server.thaw());
    await Promise.all([stuck, ...kills]);
    await eventually(() =>
      disk.write(0, Buffer.alloc(4096, 3)).then(
        () => true,
        () => false,
      ),
    );
    t.true((await disk.read(0, 4096)).equals(Buffer.alloc(4096, 3)));
  });

  if (!losesWrites) return server;
  test.serial(`${name}: a flush fails if the server restarted with unflushed writes`, async (t) => {
    const { disk } = await openDisk(t, (await server.put('lost', Buffer.alloc(MIB))).options);
    await disk.write(0, Buffer.alloc(4096, 1));
    await server.restart();
    await eventually(() => disk.read(0, 512).catch(() => undefined));
    await t.throwsAsync(disk.flush(), { message: /may be lost/ });
  });
  return server;
}
