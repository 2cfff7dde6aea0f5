import { execFileSync } from 'node:child_process';
import { existsSync, readFileSync, statSync } from 'node:fs';
import test from 'ava';
import { fuseExport, iothreads, rawNode, startDaemon, startEngine } from '../helpers/engine.js';
import { seeded } from '../helpers/model.js';
import {
  freePort,
  nbdExport,
  serveOverNbd,
  unixAddress,
  unixUri,
  verifyOverNbd,
  withLibnbd,
} from '../helpers/nbd.js';
import { run } from '../helpers/process.js';
import { flushCount, GIB, loopDevice, MIB, scratch } from '../helpers/scratch.js';
import { withoutIoUring } from '../helpers/wrappers.js';

const contents = seeded(1).bytes(4 * MIB + 512);
const nbdinfo = async (...args) => JSON.parse(await run('nbdinfo', ['--json', ...args]));

test.serial('nbdinfo lists each export with its description, flags, block sizes and contexts', async (t) => {
  const exports = [
    nbdExport({ description: 'Ünï', 'allocation-depth': true }),
    nbdExport({ id: 'other', name: '', writable: false, 'multi-conn': 'off' }),
  ];
  const { socket } = await serveOverNbd(t, contents, { config: { exports } });
  const [first, second] = (await nbdinfo('--list', unixUri(socket, ''))).exports;
  t.like(first, {
    ...{ 'export-name': 'disk', description: 'Ünï', 'export-size': contents.length, is_read_only: false },
    ...{ can_multi_conn: true, can_fast_zero: true, can_df: true, can_cache: true, can_fua: true },
    ...{ block_size_minimum: 1, block_size_maximum: 32 * MIB },
    contexts: ['base:allocation', 'qemu:allocation-depth'],
  });
  t.like(second, { 'export-name': '', is_read_only: true, can_trim: false, can_multi_conn: false });
});

test.serial('nbdcopy, qemu-img and qemu-io read and write an export', async (t) => {
  const { files, image, uri } = await serveOverNbd(t, contents.length);
  await run('nbdcopy', ['--connections=4', '--threads=4', files.file('source', contents), uri]);
  t.true(readFileSync(image).equals(contents));
  await run('qemu-io', [
    '-f',
    'raw',
    uri,
    '-c',
    'write -P 7 3 70001',
    '-c',
    'write -z -u 1M 2M',
    '-c',
    'flush',
  ]);
  await run('qemu-img', ['convert', '-f', 'raw', uri, files.path('copy')]);
  const expected = Buffer.from(contents)
    .fill(7, 3, 70004)
    .fill(0, MIB, 3 * MIB);
  t.true(readFileSync(files.path('copy')).equals(expected));
});

for (const [title, wrapper] of [
  ['on io_uring', []],
  ['where io_uring is refused', withoutIoUring],
]) {
  test.serial(
    `fio verifies what two connections write, and the largest requests work, ${title}`,
    async (t) => {
      const start = (t, config) => startDaemon(t, config, { wrapper });
      const { uri, engine, socket } = await serveOverNbd(t, 32 * MIB, { start });
      await verifyOverNbd(uri, 16 * MIB);
      const script =
        'h = connect(); d = os.urandom(32 << 20); h.pwrite(d, 0); report(same=h.pread(32 << 20, 0) == d)';
      t.deepEqual(await withLibnbd(uri, script), { same: true });
      t.like(await engine.stop(), { code: 0 });
      t.false(existsSync(socket));
    },
  );
}

for (const host of ['127.0.0.1', '::1', 'localhost']) {
  test.serial(`the server listens on ${host} without a warning`, async (t) => {
    const port = await freePort();
    const { engine } = await serveOverNbd(t, MIB, { server: { addr: { type: 'inet', host, port } } });
    t.is(
      await run('nbdinfo', ['--size', `nbd://${host === '::1' ? '[::1]' : host}:${port}/disk`]),
      `${MIB}\n`,
    );
    t.notRegex(engine.logged.join(), /beyond loopback/);
  });
}

test.serial('the server listens on an inherited descriptor', async (t) => {
  const socket = scratch(t).path('inherited.sock');
  const listen = `import os, socket, sys
s = socket.socket(socket.AF_UNIX); s.bind(sys.argv[1]); s.listen(); os.dup2(s.fileno(), 9)
os.execv(sys.argv[2], sys.argv[2:])`;
  const start = (t, config) =>
    startDaemon(t, config, { wrapper: ['/usr/bin/python3', '-c', listen, socket] });
  await serveOverNbd(t, MIB, { start, server: { addr: { type: 'fd', str: '9' } } });
  t.is(await run('nbdinfo', ['--size', unixUri(socket)]), `${MIB}\n`);
});

test.serial('clients with simple replies, and with EXPORT_NAME, are served', async (t) => {
  const { uri } = await serveOverNbd(t, contents);
  const script = `
    kinds = [dict(request_structured_replies=False), dict(handshake_flags=0), dict(handshake_flags=2)]
    report(read=[connect(**kind).pread(5, 1001).hex() for kind in kinds])`;
  t.deepEqual((await withLibnbd(uri, script)).read, Array(3).fill(contents.toString('hex', 1001, 1006)));
});

test.serial('zeroes read as zeroes with and without NO_HOLE, and leave a hole only without', async (t) => {
  const { uri, image } = await serveOverNbd(t, contents.subarray(0, 4 * MIB));
  const found = await withLibnbd(
    uri,
    `
    h = connect('base:allocation'); M = 1 << 20
    def chunks(flags):
        seen = []
        h.pread_structured(3 * M, 0, lambda data, offset, kind, error: seen.append([offset, len(data), kind]), flags)
        return seen
    h.zero(M, M); h.zero(M, 3 * M, nbd.CMD_FLAG_NO_HOLE | nbd.CMD_FLAG_FUA); h.cache(4 * M, 0)
    report(zero=h.pread(M, M) + h.pread(M, 3 * M) == bytes(2 * M), sparse=chunks(0), whole=chunks(nbd.CMD_FLAG_DF),
        all=status(h, 3 * M, 0), one=status(h, 3 * M, 0, nbd.CMD_FLAG_REQ_ONE))`,
  );
  const [data, hole] = [1, 2];
  t.deepEqual(found, {
    zero: true,
    sparse: [
      [0, MIB, data],
      [MIB, MIB, hole],
      [2 * MIB, MIB, data],
    ],
    whole: [[0, 3 * MIB, data]],
    all: { 'base:allocation': [MIB, 0, MIB, 3, MIB, 0] },
    one: { 'base:allocation': [MIB, 0] },
  });
  t.is(Math.floor((statSync(image).blocks * 512) / MIB), 3);
});

async function serveQcow2(t, files, createArgs) {
  const image = files.path('top.qcow2');
  await run('qemu-img', ['create', '-f', 'qcow2', image, ...createArgs]);
  const engine = await startEngine(t, {
    'nbd-server': { addr: unixAddress(files.path('nbd.sock')) },
    exports: [{ type: 'nbd', id: 'disk', image, format: 'qcow2', writable: true, 'allocation-depth': true }],
  });
  return { engine, image, uri: unixUri(files.path('nbd.sock')) };
}

test.serial('allocation depth tells which image of a chain has each range', async (t) => {
  const files = scratch(t);
  const base = files.path('base.qcow2');
  await run('qemu-img', ['create', '-f', 'qcow2', base, '4M']);
  await run('qemu-io', [base, '-c', 'write 0 2M']);
  const { uri } = await serveQcow2(t, files, ['-b', base, '-F', 'qcow2']);
  const script = `h = connect('qemu:allocation-depth'); h.pwrite(b'x' * (1 << 20), 0); report(**status(h, 4 << 20, 0))`;
  t.deepEqual(await withLibnbd(uri, script), { 'qemu:allocation-depth': [MIB, 1, MIB, 2, 2 * MIB, 0] });
});

test.serial('zeroing 1 TiB of an empty qcow2 hardly grows the file', async (t) => {
  const { uri, image, engine } = await serveQcow2(t, scratch(t), ['1T']);
  await withLibnbd(
    uri,
    `h = connect()\nfor index in range(512): h.zero(${2 * GIB}, index * ${2 * GIB})\nh.flush()`,
  );
  await engine.close();
  t.true(statSync(image).size < 4 * MIB);
  await run('qemu-img', ['check', image]);
});

test.serial('FUA, a flush on another connection and writethrough each reach the disk', async (t) => {
  const device = await loopDevice(t, scratch(t).file('device', MIB));
  const { uri, socket } = await serveOverNbd(t, 0, {
    config: {
      blockdevs: [{ driver: 'host_device', 'node-name': 'disk', filename: device }],
      exports: [nbdExport(), nbdExport({ id: 'through', name: 'through', writethrough: true })],
    },
  });
  const flushes = async (target, script) => {
    const before = flushCount(device);
    await withLibnbd(target, `h = connect(); ${script}`);
    return flushCount(device) > before;
  };
  t.false(await flushes(uri, `h.pwrite(b'a', 0)`));
  t.true(await flushes(uri, `h.pwrite(b'a', 0, nbd.CMD_FLAG_FUA)`));
  t.true(await flushes(uri, `h.pwrite(b'a', 0); connect().flush()`));
  t.true(await flushes(unixUri(socket, 'through'), `h.pwrite(b'a', 0)`));
});

test.serial('a node that is exported over FUSE and NBD shows each the writes of the other', async (t) => {
  const files = scratch(t);
  const [mountpoint, socket] = [files.file('disk.raw'), files.path('nbd.sock')];
  await startEngine(t, {
    blockdevs: [rawNode(files.file('disk.img', MIB))],
    'nbd-server': { addr: unixAddress(socket) },
    exports: [fuseExport(mountpoint), nbdExport()],
  });
  const script = `
    h = connect(); fd = os.open('${mountpoint}', os.O_RDWR); os.pread(fd, 4, 0)
    h.pwrite(b'nbd', 0); os.pwrite(fd, b'fuse', 3)
    report(fuse=os.pread(fd, 7, 0).decode(), nbd=h.pread(7, 0).decode())`;
  t.deepEqual(await withLibnbd(unixUri(socket), script), { fuse: 'nbdfuse', nbd: 'nbdfuse' });
});

test.serial(
  'exports on named IOThreads serve while the embedding program blocks its main thread',
  async (t) => {
    const { uri } = await serveOverNbd(t, contents, {
      exported: { iothread: ['a', 'b'] },
      config: { objects: iothreads('a', 'b') },
    });
    for (let client = 0; client < 3; client++) {
      t.true(execFileSync('nbdcopy', [uri, '-'], { maxBuffer: 8 * MIB, timeout: 30_000 }).equals(contents));
    }
  },
);
