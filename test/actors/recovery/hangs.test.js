// Arrangements in which a restart could come to wait for itself.
import { readFileSync } from 'node:fs';
import { setTimeout } from 'node:timers/promises';
import test from 'ava';
import {
  fuseExport,
  LIBRARY_URL,
  rawNode,
  testOnBothTransports,
  testWithFuseUring,
} from '../../helpers/engine.js';
import { localThread } from '../../helpers/local-thread.js';
import { CHEAP_PBKDF2, keyedFolder, luksFormat, luksNode, SECRET } from '../../helpers/luks.js';
import { attempt, eventually, run } from '../../helpers/process.js';
import { qcow2Node } from '../../helpers/qcow2.js';
import { MIB, scratch } from '../../helpers/scratch.js';
import { kill, strike, threeThreads } from './_setup.js';

test.serial(
  "a program's first restart needs nothing of libuv's pool, which its requests have filled",
  async (t) => {
    const files = keyedFolder(t);
    const [image, mountpoint] = [files.path('disk.qcow2'), files.file('disk.raw')];
    await run('qemu-img', ['create', '-f', 'qcow2', image, MIB]);
    await luksFormat(files, 'disk.luks', 2 * MIB, `--type luks1 ${CHEAP_PBKDF2}`);
    const config = {
      iothreads: 1,
      objects: [SECRET],
      blockdevs: [qcow2Node(image), luksNode(files.path('disk.luks'), { 'node-name': 'locked' })],
      exports: [
        fuseExport(mountpoint),
        fuseExport(files.file('locked.raw'), { id: 'locked', 'node-name': 'locked' }),
      ],
    };
    const source = `
    import fs from 'node:fs/promises';
    import { setTimeout } from 'node:timers/promises';
    import { spawnEngine } from ${JSON.stringify(LIBRARY_URL)};
    const engine = await spawnEngine(${JSON.stringify(config)});
    const mountpoints = ${JSON.stringify(config.exports.map((one) => one.mountpoint))};
    const [{ life }] = engine.supervisor.threads.all;
    // The restart waits for the operation that is running.
    const reads = await engine.supervisor.exclusively(async () => {
      life.kill();
      while (life.isAlive) await setTimeout(5);
      return Array.from({ length: 16 }, (_, index) => fs.readFile(mountpoints[index % 2]));
    });
    console.log((await Promise.all(reads)).length);
    await engine.close();`;
    t.like(await attempt(process.execPath, ['--input-type=module', '--eval', source]), {
      code: 0,
      stdout: '16\n',
    });
  },
);

/** The node `upper` lies on a mount, whose thread `server` holds requests back. */
async function holdOwnMount(t, server, transport) {
  const files = scratch(t);
  const [image, mountpoint] = [files.file('disk.img', MIB), files.file('disk.raw')];
  const engine = await threeThreads(t, [rawNode(image)], {
    exports: [fuseExport(mountpoint, { ...transport, iothread: server })],
  });
  await engine.execute('blockdev-add', rawNode(mountpoint, { 'node-name': 'upper' }));
  await engine.execute('trace-event-set-state', { name: 'fuse_request', enable: true });
  const [[, { backendId }]] = engine.supervisor.exports.attachments();
  const thread = engine.supervisor.threads.get(server);
  // Only the thread knows of this drain, so it ends with the thread.
  await thread.call('drainBackend', backendId);
  const asked = () => eventually(() => engine.logged.some((text) => text.includes('fuse_request')));
  return { engine, files, image, asked, answer: () => thread.call('resumeBackend', backendId) };
}

/** The thread `a` is writing to it. */
async function writeToOwnMount(t, server, transport) {
  const held = await holdOwnMount(t, server, transport);
  const disk = await held.engine.open('upper', { iothread: 'a' });
  const writing = disk.write(0, Buffer.from('data'));
  await held.asked();
  return { ...held, writing };
}

test.serial('a thread that dies while it asks its own mount for holes is restarted', async (t) => {
  const { engine, files, asked } = await holdOwnMount(t, 'a');
  const path = files.path('nbd.sock');
  await engine.execute('nbd-server-start', { addr: { type: 'unix', data: { path } } });
  await engine.execute('block-export-add', { type: 'nbd', id: 'nbd', 'node-name': 'upper', iothread: 'a' });
  const mapping = attempt('nbdinfo', ['--map', `nbd+unix:///upper?socket=${path}`]);
  await asked();
  t.deepEqual((await kill(engine, 'a'))['ended-exports'], []);
  await mapping;
  await engine.close();
});

testOnBothTransports('a thread that dies in a write to its own mount is restarted', async (t, transport) => {
  const { engine, image, writing } = await writeToOwnMount(t, 'a', transport);
  t.deepEqual((await kill(engine, 'a'))['ended-exports'], []);
  await writing;
  t.is(readFileSync(image, 'latin1').slice(0, 4), 'data');
  await engine.close();
});

test.serial(
  'an image on a mount is not served again while a write of the dead thread may still land',
  async (t) => {
    const { engine, writing, answer } = await writeToOwnMount(t, 'b');
    const thread = engine.supervisor.threads.get('a');
    const restarted = kill(engine, 'a');
    await eventually(() => thread.restartCount === 1);
    await thread.call('threadId');
    await setTimeout(200);
    const [{ isSuspended }] = engine.supervisor.nodes.get('upper').users.keys();
    await answer();
    await Promise.all([restarted, writing]);
    t.true(isSuspended);
    await engine.close();
  },
);

test.serial("a surviving thread's calls to that image wait for the dead thread's write", async (t) => {
  const { engine, writing, answer } = await writeToOwnMount(t, 'b');
  const { fd } = engine.supervisor.nodes.get('upper').children.get('file').opened.shared;
  const { pool } = localThread(t);
  // The kernel answers this call itself, so the drain does not hold it.
  const ask = () => pool.detachable.seek(fd, 0, 0);
  t.is(await ask(), 0);
  const restarted = kill(engine, 'a');
  await eventually(() => engine.supervisor.threads.get('a').restartCount === 1);
  const asking = ask();
  const early = await Promise.race([asking, setTimeout(200, 'waiting')]);
  await answer();
  await Promise.all([restarted, writing, asking]);
  t.is(early, 'waiting');
  await engine.close();
});

testWithFuseUring(
  'an export whose threads each die just after they join it serves after the restart',
  async (t) => {
    const files = scratch(t);
    const [image, mountpoint] = [files.file('disk.img', 'contents'), files.file('disk.raw')];
    const engine = await threeThreads(t, [rawNode(image)]);
    for (const id of ['a', 'b']) {
      const { life } = engine.supervisor.threads.get(id);
      const call = life.call.bind(life);
      life.call = async (method, args) => {
        const result = await call(method, args);
        if (method === 'callServer' && args[1] === 'serve') {
          strike(engine, id);
          await eventually(() => !life.isAlive);
        }
        return result;
      };
    }
    await engine.execute(
      'block-export-add',
      fuseExport(mountpoint, { 'io-uring': 'on', iothread: ['a', 'b'] }),
    );
    t.is(await run('cat', [mountpoint]), 'contents');
  },
);
