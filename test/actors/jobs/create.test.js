import test from 'ava';
import { FORMAT_NAMES, loadFormatTools } from '../../../dist/engine/formats/catalog.js';
import { MIB } from '../../helpers/scratch.js';
import { folder, jobEngine, SIZE } from './_setup.js';

const KEY = { 'key-secret': 'key', 'iter-time': 1 };
const OPTIONS = {
  qcow2: { 'cluster-size': 4096, version: 'v2' },
  luks: { ...KEY, 'cipher-alg': 'aes-128' },
  qed: { 'cluster-size': 4096, 'table-size': 2 },
  vpc: { 'force-size': true },
  vhdx: { 'block-size': 2 * MIB },
};

async function setUp(t) {
  const files = folder(t);
  const engine = await jobEngine(t, [], { objects: [{ 'qom-type': 'secret', id: 'key', data: 'words' }] });
  async function create(options) {
    await engine.execute('blockdev-create', { 'job-id': 'job', options });
    await engine.reaches('concluded');
    const [{ error }] = await engine.execute('query-jobs');
    await engine.execute('job-dismiss', { id: 'job' });
    return error;
  }
  async function file(name) {
    t.is(await create({ driver: 'file', filename: files.path(name), size: 0 }), undefined);
    return { driver: 'file', filename: files.path(name) };
  }
  return { files, engine, create, file };
}

test.serial('blockdev-create makes every format that can be written, and qemu-img knows them', async (t) => {
  const { files, create, file } = await setUp(t);
  for (const driver of FORMAT_NAMES) {
    if ((await loadFormatTools(driver)).create === undefined) continue;
    t.is(
      await create({ driver, file: await file(driver), size: SIZE, ...OPTIONS[driver] }),
      undefined,
      driver,
    );
    const cluster = OPTIONS[driver]?.['cluster-size'] ?? OPTIONS[driver]?.['block-size'];
    t.like(await files.info(driver), {
      format: driver,
      'virtual-size': SIZE,
      ...(cluster && { 'cluster-size': cluster }),
    });
  }
});

test.serial('blockdev-create makes images of several files, overlays and encrypted images', async (t) => {
  const { files, create, file } = await setUp(t);
  const flat = { driver: 'vmdk', size: SIZE, subformat: 'monolithicFlat', file: await file('a.vmdk') };
  t.regex(await create({ ...flat, extents: [await file('other')] }), /must be the file/);
  t.is(await create({ ...flat, extents: [await file('a-flat.vmdk')] }), undefined);
  t.is(
    await create({ driver: 'vmdk', size: SIZE, file: await file('b.vmdk'), 'backing-file': 'a.vmdk' }),
    undefined,
  );
  t.is((await files.contents('b.vmdk')).length, SIZE);
  t.is(
    await create({ driver: 'qcow2', size: SIZE, file: await file('c'), 'data-file': await file('c.data') }),
    undefined,
  );
  t.is((await files.contents('c')).length, SIZE);
  t.is(
    await create({ driver: 'qcow2', size: SIZE, file: await file('d'), encrypt: { format: 'luks', ...KEY } }),
    undefined,
  );
  t.like(await files.info('d'), { encrypted: true });
});

test.serial('blockdev-create leaves alone a file that is in use, or when the options are bad', async (t) => {
  const { files, engine, create } = await setUp(t);
  await files.qemu('create -f qcow2 disk.qcow2 1M');
  const before = files.read('disk.qcow2');
  const file = { driver: 'file', filename: files.path('disk.qcow2') };
  t.regex(await create({ driver: 'qcow2', file, size: SIZE, 'cluster-size': 1000 }), /cluster/);
  await engine.execute('blockdev-add', {
    driver: 'qcow2',
    'node-name': 'disk',
    file: { ...file, 'node-name': 'file' },
  });
  t.regex(await create({ ...file, size: 0 }), /is open as/);
  t.regex(await create({ driver: 'qcow2', file: 'file', size: SIZE }), /in use/);
  t.regex(await create({ driver: 'qcow2', file, size: SIZE }), /lock/);
  t.deepEqual(files.read('disk.qcow2'), before);
});
