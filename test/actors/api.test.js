import { readFileSync } from 'node:fs';
import { Readable } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import { pipeline } from 'node:stream/promises';
import test from 'ava';
import { EngineError } from '../../dist/index.js';
import {
  fuseExport,
  iothreads,
  rawNode,
  serveImage,
  startEngine,
  testOnBothTransports,
} from '../helpers/engine.js';
import { verifyWithFio } from '../helpers/fio.js';
import { seeded } from '../helpers/model.js';
import { MIB, scratch } from '../helpers/scratch.js';

testOnBothTransports('query-block-exports names the transport', async (t, transport) => {
  const { engine } = await serveImage(t, MIB, transport);
  t.deepEqual(await engine.execute('query-block-exports'), [
    {
      id: 'fuse',
      type: 'fuse',
      'node-name': 'disk',
      'shutting-down': false,
      transport: transport['io-uring'] === 'on' ? 'io-uring' : 'dev-fuse',
    },
  ]);
});

test.serial('streams carry a disk in and out', async (t) => {
  const { engine } = await serveImage(t, 4 * MIB);
  const disk = await engine.open('fuse');
  const data = seeded(1).bytes(3 * MIB + 5);
  const chunks = [data.subarray(0, 10), data.subarray(10, 2 * MIB), data.subarray(2 * MIB)];
  await pipeline(Readable.from(chunks), disk.createWriteStream({ start: 7 }));
  t.true((await buffer(disk.createReadStream({ start: 7, end: 6 + data.length }))).equals(data));
  t.is((await buffer(disk.createReadStream())).length, 4 * MIB);
  await t.throwsAsync(pipeline(Readable.from([data]), disk.createWriteStream({ start: 2 * MIB })), {
    code: 'EINVAL',
  });
});

test.serial('a bad request is refused whole, with an error that has a code', async (t) => {
  const { engine, image } = await serveImage(t, 2 * MIB);
  const disk = await engine.open('disk');
  for (const request of [
    () => disk.write(MIB, Buffer.alloc(2 * MIB, 1)),
    () => disk.write(0, 'text'),
    () => disk.write(0.5, Buffer.of(1)),
    () => disk.read(-1, 1),
    () => disk.read(0, NaN),
    () => disk.discard(0, 2 ** 60),
  ]) {
    await t.throwsAsync(request, { instanceOf: EngineError, code: 'EINVAL' });
  }
  const reader = await engine.open('disk', { writable: false });
  await t.throwsAsync(reader.write(0, Buffer.of(1)), { code: 'EROFS', message: /not opened for writing/ });
  await reader.close();
  await t.throwsAsync(reader.read(0, 1), { code: 'EBADF' });
  await t.throwsAsync(engine.open('nothing'), { message: /no node "nothing"/ });
  t.true(readFileSync(image).equals(Buffer.alloc(2 * MIB)));
});

test.serial('closing finishes thousands of requests that were already made', async (t) => {
  const { engine, image } = await serveImage(t, 5000);
  const disk = await engine.open('disk');
  const data = seeded(2).bytes(5000);
  const requests = [...data].flatMap((byte, offset) => [
    disk.write(offset, Buffer.of(byte)),
    disk.discard(offset, 1),
  ]);
  await Promise.all([engine.close(), engine.close(), ...requests]);
  t.deepEqual(readFileSync(image), data);
  t.is(await engine.closed, undefined);
  await t.throwsAsync(engine.execute('query-block-exports'), { message: /closed/ });
});

test.serial('nodes come and go by name, and one in use stays', async (t) => {
  const files = scratch(t);
  const engine = await startEngine(t, {});
  await engine.execute('blockdev-add', {
    'node-name': 'file',
    driver: 'file',
    filename: files.file('disk.img', 'headbody'),
  });
  t.deepEqual(
    await engine.execute('blockdev-add', { 'node-name': 'disk', driver: 'raw', file: 'file', offset: 4 }),
    {},
  );
  await engine.execute('object-add', iothreads('late')[0]);
  await engine.execute('block-export-add', fuseExport(files.file('disk.raw'), { iothread: 'late' }));
  t.is(readFileSync(files.path('disk.raw'), 'utf8'), 'body');
  await t.throwsAsync(engine.execute('blockdev-del', { 'node-name': 'file' }), {
    message: /in use by node "disk"/,
  });
  await t.throwsAsync(engine.execute('blockdev-del', { 'node-name': 'disk' }), {
    message: /in use by export "fuse"/,
  });
  await engine.execute('block-export-del', { id: 'fuse' });
  await engine.execute('blockdev-del', { 'node-name': 'disk' });
  await engine.execute('blockdev-del', { 'node-name': 'file' });
  await t.throwsAsync(engine.open('file'), { code: 'ENOENT' });
});

test.serial('a failed blockdev-add leaves no child behind', async (t) => {
  const image = scratch(t).file('disk.img', 10);
  const engine = await startEngine(t, {});
  await t.throwsAsync(
    engine.execute('blockdev-add', rawNode(image, { offset: 11 }, { 'node-name': 'child' })),
  );
  await t.throwsAsync(engine.open('child'), { code: 'ENOENT' });
  t.is((await t.throwsAsync(engine.execute('toString'))).qmpClass, 'CommandNotFound');
});

testOnBothTransports('clients notice nothing of drains in the middle of their I/O', async (t, transport) => {
  const { engine, mountpoint } = await serveImage(t, 32 * MIB, transport);
  let done = false;
  const verified = verifyWithFio(mountpoint, 32 * MIB, { loops: 3 }).finally(() => (done = true));
  for (let round = 0; !done; round++) {
    await engine.execute('block_resize', { 'node-name': 'disk', size: (32 + (round % 2)) * MIB });
  }
  await t.notThrowsAsync(verified);
});
