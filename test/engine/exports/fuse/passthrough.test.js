import { readFileSync } from 'node:fs';
import { open } from 'node:fs/promises';
import test from 'ava';
import { kill } from '../../../actors/recovery/_setup.js';
import {
  fuseExport,
  rawNode,
  serveImage,
  startEngine,
  testOnBothTransports,
} from '../../../helpers/engine.js';
import { verifyWithFio } from '../../../helpers/fio.js';
import { seeded } from '../../../helpers/model.js';
import { MIB, mountsUnder, scratch } from '../../../helpers/scratch.js';

const contents = seeded(1).bytes(4 * MIB);
const passthrough = true;

testOnBothTransports('the kernel moves the data, and flushes reach the node', async (t, transport) => {
  const { engine, image, mountpoint } = await serveImage(t, contents, { ...transport, passthrough });
  await verifyWithFio(mountpoint, contents.length);
  await kill(engine, '#pool0');
  const file = await open(mountpoint, 'r+');
  await file.write('by the kernel', 100);
  await file.datasync();
  t.is((await file.stat()).size, contents.length);
  await file.close();
  t.is(readFileSync(image).toString('latin1', 100, 113), 'by the kernel');
  const disk = await engine.open('disk');
  await disk.write(0, Buffer.from('by the engine'));
  t.is(readFileSync(mountpoint).toString('latin1', 0, 13), 'by the engine');
  const [{ read, write, flush }] = (await engine.execute('x-query-io-stats')).exports;
  t.deepEqual([read.operations, write.operations, flush.operations > 0], [0, 0, true]);
});

test.serial('a read-only export of a writable node cannot be written', async (t) => {
  const { mountpoint } = await serveImage(t, contents, { passthrough, writable: false });
  await t.throwsAsync(open(mountpoint, 'r+'), { code: 'EROFS' });
  t.true(readFileSync(mountpoint).equals(contents));
});

test.serial('what must see every write is refused while the export lasts', async (t) => {
  const { engine, files } = await serveImage(t, contents, { passthrough });
  await engine.execute(
    'blockdev-add',
    rawNode(files.file('target', contents.length), { 'node-name': 'target' }),
  );
  const bitmap = { node: 'disk', name: 'changes' };
  const job = { 'job-id': 'job', device: 'disk', target: 'target', sync: 'full' };
  for (const [command, args] of Object.entries({
    'block-dirty-bitmap-add': bitmap,
    'block-set-write-threshold': { 'node-name': 'disk', 'write-threshold': 1 },
    'blockdev-mirror': job,
    'blockdev-backup': job,
    'blockdev-snapshot-sync': {
      'node-name': 'disk',
      'snapshot-node-name': 'top',
      'snapshot-file': files.path('top'),
    },
  })) {
    await t.throwsAsync(
      engine.execute(command, args),
      { message: /export "fuse", which has passthrough=on/ },
      command,
    );
  }
  await engine.execute('block-export-del', { id: 'fuse' });
  await engine.execute('block-dirty-bitmap-add', bitmap);
  await t.throwsAsync(engine.execute('block-export-add', fuseExport(files.file('again'), { passthrough })), {
    message: /has a dirty bitmap/,
  });
});

test.serial('it is refused where it would leave something out', async (t) => {
  const files = scratch(t);
  const [image, mountpoint] = [files.file('disk.img', MIB), files.file('disk.raw')];
  const throttled = {
    'node-name': 'disk',
    driver: 'throttle',
    'throttle-group': 'group',
    file: rawNode(image).file,
  };
  const objects = [{ 'qom-type': 'throttle-group', id: 'group' }];
  for (const [node, options, message] of [
    [throttled, {}, /driver throttle/],
    [rawNode(image, { offset: 512 }), {}, /"offset"/],
    [rawNode(image, { cache: { direct: true } }), {}, /cache.direct/],
    [rawNode(image), { growable: true }, /growable/],
    [rawNode(image), { writethrough: true }, /writethrough/],
    [undefined, { 'node-name': undefined, image }, /only detected/],
  ]) {
    const exports = [fuseExport(mountpoint, { ...options, passthrough })];
    await t.throwsAsync(startEngine(t, { iothreads: 1, objects, blockdevs: node && [node], exports }), {
      message,
    });
  }
  t.deepEqual(mountsUnder(files.folder), []);
});
