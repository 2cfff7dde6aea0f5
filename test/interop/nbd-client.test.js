import { readFileSync, rmSync, writeFileSync } from 'node:fs';
import test from 'ava';
import { listServer } from '../../dist/actors/nbd-list.js';
import { iothreads, startEngine } from '../helpers/engine.js';
import { exercise, seeded } from '../helpers/model.js';
import { nbdExport, serveOverNbd, startNbdkit, startQemuNbd, unixAddress, unixUri } from '../helpers/nbd.js';
import { eventually, run } from '../helpers/process.js';
import { MIB, scratch } from '../helpers/scratch.js';

const contents = seeded(3).bytes(2 * MIB);

function nbdNode(socket, options) {
  return { driver: 'nbd', 'node-name': 'disk', server: unixAddress(socket), discard: 'unmap', ...options };
}

/** The node from two threads, neither of which is its home. */
async function openRemote(t, socket, options) {
  const engine = await startEngine(t, {
    objects: iothreads('a', 'b'),
    blockdevs: [nbdNode(socket, options)],
  });
  return Promise.all(['a', 'b'].map((iothread) => engine.open('disk', { iothread })));
}

function prepare(t, initial = contents) {
  const files = scratch(t);
  return { files, image: files.file('disk.img', initial), socket: files.path('peer.sock') };
}

const strictBlocks = ['blocksize-minimum=4096', 'blocksize-maximum=65536', 'blocksize-error-policy=error'];
const servers = {
  nbdkit: (t, socket, image) => startNbdkit(t, socket, ['file', image]),
  'nbdkit with simple replies': (t, socket, image) => startNbdkit(t, socket, ['--no-sr', 'file', image]),
  'nbdkit without options': (t, socket, image) =>
    startNbdkit(t, socket, ['--mask-handshake=0', 'file', image]),
  'nbdkit with strict block sizes': (t, socket, image) =>
    startNbdkit(t, socket, ['--filter=blocksize-policy', 'file', image, ...strictBlocks]),
  'qemu-nbd': (t, socket, image) => startQemuNbd(t, socket, ['-f', 'raw', '--discard=unmap', image]),
  'the engine, with extended headers': (t, socket, image) =>
    startEngine(t, {
      'nbd-server': { addr: unixAddress(socket) },
      exports: [{ type: 'nbd', id: 'disk', name: '', image, format: 'raw', writable: true }],
    }),
};

for (const [title, start] of Object.entries(servers)) {
  test.serial(`random requests from two threads agree with a model, against ${title}`, async (t) => {
    const { image, socket } = prepare(t);
    await start(t, socket, image);
    const model = Buffer.from(contents);
    await exercise(await openRemote(t, socket), model, { seed: 4, operations: 200 });
    t.true(readFileSync(image).equals(model));
  });
}

for (const title of ['nbdkit', 'qemu-nbd', 'the engine, with extended headers']) {
  test.serial(`a URI serves as an image, with the block status of ${title}`, async (t) => {
    const { image, socket } = prepare(t, 4 * MIB);
    writeFileSync(image, contents, { flag: 'r+' });
    await servers[title](t, socket, image);
    t.like((await listServer(unixUri(socket, ''))).exports[0], { size: 4 * MIB });
    const exports = [{ type: 'nbd', id: 'disk', image: unixUri(socket, '') }];
    const { uri } = await serveOverNbd(t, 0, { config: { blockdevs: [], exports } });
    const map = JSON.parse(await run('nbdinfo', ['--map', '--json', uri]));
    t.deepEqual(
      map.map(({ length, type }) => [length, type]),
      [
        [2 * MIB, 0],
        [2 * MIB, 3],
      ],
    );
  });
}

test.serial('an oldstyle server can be read', async (t) => {
  const { image, socket } = prepare(t);
  await startNbdkit(t, socket, ['--oldstyle', 'file', image]);
  const [disk] = await openRemote(t, socket, { 'read-only': true });
  t.true((await disk.read(0, contents.length)).equals(contents));
});

test.serial('a read-only node reads over a connection for each thread', async (t) => {
  const { files, image, socket } = prepare(t);
  const log = files.path('log');
  await startNbdkit(t, socket, ['--readonly', '--filter=log', 'file', image, `logfile=${log}`]);
  await t.throwsAsync(openRemote(t, socket), { message: /it is read-only/ });
  const disks = await openRemote(t, socket, { 'auto-read-only': true });
  await eventually(async () => {
    for (const disk of disks) t.true((await disk.read(0, MIB)).equals(contents.subarray(0, MIB)));
    return new Set(readFileSync(log, 'utf8').match(/connection=\d+(?= Read)/g)).size === 3;
  });
});

/** Kills a server, undoes the writes that it had not flushed, and returns the function that starts it again. */
async function crash(t, title, server, { socket, image }, flushed) {
  await server.stop('SIGKILL');
  rmSync(socket);
  writeFileSync(image, flushed);
  return () => servers[title](t, socket, image);
}

for (const title of ['nbdkit', 'qemu-nbd']) {
  test.serial(
    `with reconnect-delay, requests outlast a crash of ${title} and no write is lost`,
    async (t) => {
      const paths = prepare(t);
      const server = await servers[title](t, paths.socket, paths.image);
      const [disk] = await openRemote(t, paths.socket, { 'reconnect-delay': 60 });
      await disk.write(0, Buffer.alloc(8192, 1));
      await disk.writeZeroes(4096, 8192);
      const restart = await crash(t, title, server, paths, contents);
      const reading = disk.read(0, MIB);
      await restart();
      const expected = Buffer.from(contents).fill(1, 0, 4096).fill(0, 4096, 12288);
      t.true((await reading).equals(expected.subarray(0, MIB)));
      await disk.flush();
      t.true(readFileSync(paths.image).equals(expected));
    },
  );
}

test.serial('without reconnect-delay, requests fail meanwhile and a flush reports lost writes', async (t) => {
  const paths = prepare(t);
  let server = await servers.nbdkit(t, paths.socket, paths.image);
  const [disk] = await openRemote(t, paths.socket);
  const restart = async () => {
    const start = await crash(t, 'nbdkit', server, paths, contents);
    await t.throwsAsync(disk.read(0, 512), { code: 'EIO' });
    server = await start();
    await disk.read(0, 512);
  };
  await disk.write(0, contents.subarray(0, 512));
  await disk.flush();
  await restart();
  await disk.flush();
  await disk.write(0, Buffer.alloc(512));
  await restart();
  for (let again = 0; again < 2; again++) await t.throwsAsync(disk.flush(), { message: /may be lost/ });
});

test.serial('a node that is reopened during an outage waits for its server', async (t) => {
  const paths = prepare(t);
  const server = await servers.nbdkit(t, paths.socket, paths.image);
  const node = nbdNode(paths.socket, { 'reconnect-delay': 60 });
  const engine = await startEngine(t, { iothreads: 1, blockdevs: [node] });
  const disk = await engine.open('disk');
  const restart = await crash(t, 'nbdkit', server, paths, contents);
  await engine.execute('blockdev-reopen', { options: [node] });
  const [bytes] = await Promise.all([disk.read(0, 512), restart()]);
  t.deepEqual(bytes, contents.subarray(0, 512));
});

test.serial('no flush succeeds after one that the server failed', async (t) => {
  const { files, socket } = prepare(t);
  const mark = files.path('failed');
  const flush = `flush=[ -e ${mark} ] || { touch ${mark}; echo EIO >&2; exit 1; }`;
  await startNbdkit(t, socket, [
    'eval',
    'get_size=echo 4096',
    'pread=exit 1',
    'pwrite=cat >/dev/null',
    flush,
  ]);
  const [disk] = await openRemote(t, socket);
  await disk.write(0, Buffer.alloc(512));
  await t.throwsAsync(disk.flush(), { code: 'EIO' });
  await t.throwsAsync(disk.flush(), { message: /may be lost/ });
});

test.serial('a server that comes back with another disk is not used', async (t) => {
  const paths = prepare(t);
  const server = await servers.nbdkit(t, paths.socket, paths.image);
  const [disk] = await openRemote(t, paths.socket, { 'reconnect-delay': 1 });
  await (
    await crash(t, 'nbdkit', server, paths, Buffer.alloc(MIB))
  )();
  await t.throwsAsync(disk.read(0, 512), { message: /have changed/ });
});

test.serial("a server's errors reach the caller, and open-timeout waits for a late server", async (t) => {
  const { image, socket } = prepare(t);
  await t.throwsAsync(openRemote(t, socket), { message: /Cannot open the NBD export .*no such file/ });
  const opening = openRemote(t, socket, { 'open-timeout': 60 });
  await startNbdkit(t, socket, ['--filter=error', 'file', image, 'error=ENOSPC', 'error-pwrite-rate=1']);
  const [disk] = await opening;
  await t.throwsAsync(disk.write(0, Buffer.alloc(512)), { code: 'ENOSPC' });
  t.deepEqual(await disk.read(0, 512), contents.subarray(0, 512));
});

test.serial('an engine can open its own export', async (t) => {
  const { engine, socket } = await serveOverNbd(t, contents, {
    config: { exports: [nbdExport({ name: '' })] },
  });
  await engine.execute('blockdev-add', nbdNode(socket, { 'node-name': 'loop' }));
  const disk = await engine.open('loop');
  await disk.write(1, Buffer.from('loop'));
  t.is(String(await disk.read(1, 4)), 'loop');
  await t.notThrowsAsync(engine.close());
});
