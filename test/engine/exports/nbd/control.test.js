import { existsSync, readFileSync } from 'node:fs';
import test from 'ava';
import { isLocalHost } from '../../../../dist/engine/net/address.js';
import { CLI, rawNode, startDaemon, startEngine } from '../../../helpers/engine.js';
import {
  nbdExport,
  RawPeer,
  requestBytes,
  serveOverNbd,
  unixAddress,
  unixUri,
} from '../../../helpers/nbd.js';
import { attempt, eventually, run } from '../../../helpers/process.js';
import { MIB, scratch } from '../../../helpers/scratch.js';

test.serial('QMP starts and stops the server, and adds and removes its exports', async (t) => {
  const files = scratch(t);
  const path = files.path('nbd.sock');
  const engine = await startEngine(t, { blockdevs: [rawNode(files.file('disk.img', MIB))] });
  const start = () => engine.execute('nbd-server-start', { addr: { type: 'unix', data: { path } } });
  await t.throwsAsync(engine.execute('block-export-add', nbdExport()), { message: /not running/ });
  await t.throwsAsync(engine.execute('nbd-server-stop'), { message: /not running/ });
  for (let round = 0; round < 2; round++) {
    await start();
    await t.throwsAsync(start(), { message: /already running/ });
    await engine.execute('nbd-server-add', { device: 'disk', writable: true });
    await engine.execute('nbd-server-add', { device: 'disk', name: 'second' });
    await t.throwsAsync(engine.execute('block-export-add', nbdExport()), {
      message: /already has an export named/,
    });
    await engine.execute('nbd-server-remove', { name: 'second' });
    t.not((await attempt('nbdinfo', [unixUri(path, 'second')])).code, 0);
    const peers = [await RawPeer.ready(t, path), await RawPeer.greeted(t, path)];
    await engine.execute('nbd-server-stop');
    await Promise.all(peers.map((peer) => peer.drain()));
    t.deepEqual(await engine.execute('query-block-exports'), []);
    t.false(existsSync(path));
  }
});

test.serial('a safe deletion refuses an export with clients, and a hard one disconnects them', async (t) => {
  const { engine, socket } = await serveOverNbd(t, 32 * MIB);
  const remove = (mode) => engine.execute('block-export-del', { id: 'nbd', mode });
  const leaving = await RawPeer.ready(t, socket);
  await t.throwsAsync(remove('safe'), { message: /still in use/ });
  leaving.socket.destroy();
  await eventually(() => remove('safe').catch(() => undefined));

  await engine.execute('block-export-add', nbdExport());
  const deaf = await RawPeer.ready(t, socket);
  deaf.write(requestBytes(0, 0, 32 * MIB));
  t.is(await deaf.simpleReply(), 0);
  await engine.execute('block_resize', { 'node-name': 'disk', size: 33 * MIB });
  await remove('hard');
  await deaf.drain();
});

test.serial("the server replaces a dead socket, but neither a live one nor a user's file", async (t) => {
  const { engine, socket, image, uri } = await serveOverNbd(t, 'data', { start: startDaemon });
  const listen = (path) => startEngine(t, { 'nbd-server': { addr: unixAddress(path) } });
  await t.throwsAsync(listen(socket), { message: /another server listens there/ });
  await t.throwsAsync(listen(image), { message: /is not a socket/ });
  t.is(readFileSync(image, 'utf8'), 'data');
  t.is(await run('nbdinfo', ['--size', uri]), '4\n');
  await engine.stop('SIGKILL');
  await t.notThrowsAsync(listen(socket));
});

test.serial('a configuration that cannot be served is refused with the reason', async (t) => {
  const refuses = (config, message) => t.throwsAsync(startEngine(t, config), { message });
  const blockdevs = [{ driver: 'null-co', 'node-name': 'disk' }];
  await refuses({ blockdevs, exports: [nbdExport()] }, /needs an NBD server/);
  await refuses({ 'nbd-server': { addr: { type: 'fd', str: '4000' } } }, /listening stream socket/);
  await refuses(
    { 'nbd-server': { addr: { type: 'inet', host: '127.0.0.1', port: '70000' } } },
    /up to 65535/,
  );
});

test.serial('listening beyond loopback without TLS logs a warning', async (t) => {
  for (const host of ['', '127.8.0.1', '::1', '::ffff:127.0.0.1']) t.true(isLocalHost(host), host);
  for (const host of ['0.0.0.0', '::', '192.0.2.1']) t.false(isLocalHost(host), host);
  // In a network namespace of its own, where nothing can reach it.
  const config = { 'nbd-server': { addr: { type: 'inet', host: '0.0.0.0', port: '10809' } } };
  const daemon = await startDaemon(t, config, { wrapper: ['unshare', '--net'] });
  t.regex((await daemon.stop()).stderr, /beyond loopback without TLS/);
});

test.serial('nbd-list shows the exports as text and as JSON', async (t) => {
  const { socket } = await serveOverNbd(t, MIB, {
    exported: { description: 'a\u001b[2Jb', writable: false },
  });
  const list = (...args) => attempt(process.execPath, [CLI, 'nbd-list', ...args]);
  t.like(JSON.parse((await list(unixUri(socket, ''), '--json')).stdout).exports[0], {
    name: 'disk',
    size: MIB,
    flags: ['read-only', 'flush', 'fua', 'df', 'multi-conn', 'cache'],
    'block-sizes': { minimum: 1, preferred: 4096, maximum: 32 * MIB },
    contexts: ['base:allocation'],
  });
  t.regex(
    (await list(unixUri(socket))).stdout,
    /export "disk"\n +description: a\\x1b\[2Jb\n +size: +1048576 bytes/,
  );
  const missing = await list(unixUri(socket, 'other'));
  t.is(missing.code, 1);
  t.regex(missing.stderr, /no such export/);
});
