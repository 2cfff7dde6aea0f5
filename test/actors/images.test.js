import { mkdirSync, readdirSync, readlinkSync, statSync, symlinkSync } from 'node:fs';
import { open, readFile } from 'node:fs/promises';
import test from 'ava';
import { identify } from '../../dist/engine/formats/detect.js';
import { iothreads, startDaemon, startEngine } from '../helpers/engine.js';
import { imageFolder } from '../helpers/images.js';
import { MIB } from '../helpers/scratch.js';

let mounts = 0;

function exportOf(box, name, options) {
  return {
    type: 'fuse',
    id: 'disk',
    image: box.path(name),
    mountpoint: box.file(`mount${mounts++}`),
    ...options,
  };
}

function serve(t, box, name, options) {
  return startEngine(t, { iothreads: 1, exports: [exportOf(box, name, options)] });
}

async function firstWord(engine) {
  return (await (await engine.open('disk')).read(0, 4)).toString('latin1');
}

function overlay(box, name, backing, format = 'raw') {
  return box.qemu(['create', '-f', 'qcow2', '-u', '-b', backing, '-F', format, name, '1M']);
}

/** A folder `in` for images, and a file outside it. */
function folders(t) {
  const box = imageFolder(t);
  mkdirSync(box.path('in/sub'), { recursive: true });
  box.file('inside-not.raw', Buffer.alloc(MIB, 'away'));
  box.file('in/sub/base.raw', Buffer.alloc(MIB, 'base'));
  return box;
}

test('a detected image is served with its chain, whose names are relative to each image', async (t) => {
  const box = folders(t);
  await overlay(box, 'in/sub/middle.qcow2', 'base.raw');
  await overlay(box, 'in/top.qcow2', 'sub/middle.qcow2', 'qcow2');
  const engine = await serve(t, box, 'in/top.qcow2', { writable: true, cache: { direct: true } });
  await (await engine.open('disk')).write(2, Buffer.from('ck'));
  t.is(await firstWord(engine), 'back');
  // The backing files are only read, so others may read them too, but not write.
  await box.qemu('check in/sub/middle.qcow2');
  await t.throwsAsync(box.io('in/sub/middle.qcow2', 'write 0 512'), { message: /lock/ });
  await engine.close();
  await box.qemu('check in/top.qcow2');
});

test('a detected image cannot name a file outside its folder, and one with a named format can', async (t) => {
  const box = folders(t);
  symlinkSync('../inside-not.raw', box.path('in/link'));
  symlinkSync('..', box.path('in/up'));
  for (const name of ['../inside-not.raw', box.path('inside-not.raw'), 'link', 'up/inside-not.raw', 'sub']) {
    await overlay(box, 'in/top.qcow2', name);
    await t.throwsAsync(serve(t, box, 'in/top.qcow2'), { code: 'EPERM', message: /format=qcow2/ }, name);
  }
  await overlay(box, 'in/middle.qcow2', 'link');
  await overlay(box, 'in/top.qcow2', 'middle.qcow2', 'qcow2');
  await t.throwsAsync(serve(t, box, 'in/top.qcow2'), { code: 'EPERM' });
  t.is(await firstWord(await serve(t, box, 'in/top.qcow2', { format: 'qcow2' })), 'away');
});

test('a data file follows the same policy', async (t) => {
  const box = folders(t);
  await box.qemu(['create', '-f', 'qcow2', '-o', `data_file=${box.path('data')}`, 'in/a.qcow2', '1M']);
  await box.io('in/a.qcow2', 'write -P 0x61 0 4k');
  await t.throwsAsync(serve(t, box, 'in/a.qcow2'), { code: 'EPERM', message: /as its data file/ });
  t.is(await firstWord(await serve(t, box, 'in/a.qcow2', { format: 'qcow2' })), 'aaaa');
});

test('a loop, a missing file and a name with a protocol are refused, and leave nothing locked', async (t) => {
  const box = folders(t);
  await overlay(box, 'b.qcow2', './a.qcow2', 'qcow2');
  for (const [name, message] of [
    ['./a.qcow2', /makes a loop/],
    ['b.qcow2', /makes a loop/],
    ['gone', /backing file of .*a\.qcow2: Cannot open .*gone/],
    [`json:{"driver":"null-co"}`, /not a file name.*"backing"/],
  ]) {
    await overlay(box, 'a.qcow2', name, 'qcow2');
    await t.throwsAsync(serve(t, box, 'a.qcow2', { writable: true }), { message });
  }
});

test('a chain of more than 256 images is refused', async (t) => {
  const box = imageFolder(t);
  await overlay(box, 'model', 'n000', 'qcow2');
  const bytes = box.read('model');
  const at = bytes.indexOf('n000');
  for (let index = 100; index < 400; index++) box.file(`n${index}`, bytes.fill(`n${index + 1}`, at, at + 4));
  await t.throwsAsync(serve(t, box, 'n100'), { code: 'ELOOP', message: /longer than 256/ });
});

test('the option "backing" takes null, a node or options in place of the name in the image', async (t) => {
  const box = folders(t);
  await overlay(box, 'a.qcow2', 'gone');
  const file = (name) => ({ driver: 'file', filename: box.path(name) });
  const engine = await startEngine(t, {
    blockdevs: [{ ...file('inside-not.raw'), 'node-name': 'other', 'read-only': true }],
  });
  for (const [backing, word] of [
    [null, '\0\0\0\0'],
    ['other', 'away'],
    [file('in/sub/base.raw'), 'base'],
  ]) {
    await engine.execute('blockdev-add', {
      driver: 'qcow2',
      'node-name': 'top',
      file: file('a.qcow2'),
      backing,
    });
    const disk = await engine.open('top');
    t.is((await disk.read(0, 4)).toString(), word);
    await disk.close();
    await engine.execute('blockdev-del', { 'node-name': 'top' });
  }
});

test('the formats that qemu-img writes are told apart', async (t) => {
  const box = imageFolder(t);
  const kinds = ['raw', 'qcow2', 'qcow', 'qed', 'vdi', 'vhdx', 'vmdk', 'vpc', 'parallels'];
  for (const kind of [...kinds, 'vpc -o subformat=fixed', 'vmdk -o subformat=monolithicFlat']) {
    await box.qemu(`create -f ${kind} image 1M`);
    const bytes = box.read('image');
    const probe = { head: Buffer.concat([bytes], 512), footer: bytes.subarray(-512) };
    t.is(identify(probe), kind.split(' ')[0]);
  }
});

test('a format without a driver is refused by name, unless it is asked for as raw', async (t) => {
  const box = imageFolder(t);
  box.file('disk.gz', Buffer.concat([Buffer.from([0x1f, 0x8b, 8])], 4096));
  await t.throwsAsync(serve(t, box, 'disk.gz'), { code: 'ENOTSUP', message: /gzip/ });
  await t.notThrowsAsync(serve(t, box, 'disk.gz', { format: 'raw' }));
});

test('no change turns an image that was detected as raw into another format', async (t) => {
  const box = imageFolder(t);
  box.file('a.raw', MIB);
  const exports = [exportOf(box, 'a.raw', { writable: true })];
  const engine = await startEngine(t, { objects: iothreads('a', 'b'), exports });
  const [a, b] = [await engine.open('disk', { iothread: 'a' }), await engine.open('disk', { iothread: 'b' })];
  const text = (bytes) => Buffer.from(bytes, 'latin1');
  const refused = (change) => t.throwsAsync(change, { code: 'EPERM', message: /format=raw/ });
  await refused(a.write(0, Buffer.concat([text('QFI\xfb')], MIB)));
  await refused(a.write(MIB - 513, text('-conectix')));
  await a.write(0, text('QED!'));
  await refused(b.writeZeroes(3, 1));
  await a.write(4096, text('conectix'));
  const [{ 'node-name': name }] = await engine.execute('query-block-exports');
  await refused(engine.execute('block_resize', { 'node-name': name, size: 4096 + 512 }));
  for (let round = 0; round < 100; round++) {
    await a.writeZeroes(0, 512);
    const halves = await Promise.allSettled([a.write(0, text('QF')), b.write(2, text('I\xfb'))]);
    t.is(halves.filter(({ status }) => status === 'rejected').length, 1);
  }
});

test('an image that is named raw takes any bytes', async (t) => {
  const box = imageFolder(t);
  box.file('a.raw', MIB);
  const engine = await serve(t, box, 'a.raw', { writable: true, format: 'raw' });
  await (await engine.open('disk')).write(0, Buffer.from('KDMV'));
  t.is(await firstWord(engine), 'KDMV');
});

test('with snapshot, writes go to a private file without a name, and the image stays as it was', async (t) => {
  const box = imageFolder(t);
  const contents = Buffer.alloc(MIB + 3, 'base');
  box.file('a.raw', contents);
  mkdirSync(box.path('tmp'));
  const served = exportOf(box, 'a.raw', { snapshot: true });
  const daemon = await startDaemon(
    t,
    { exports: [served] },
    { env: { ...process.env, TMPDIR: box.path('tmp') } },
  );
  const client = await open(served.mountpoint, 'r+');
  await client.write('new', MIB - 1).finally(() => client.close());
  t.true(
    (await readFile(served.mountpoint)).equals(
      Buffer.concat([contents], MIB + 512).fill('new', MIB - 1, MIB + 2),
    ),
  );
  t.deepEqual(readdirSync(box.path('tmp')), []);
  const descriptors = readdirSync(`/proc/${daemon.pid}/fd`).map((fd) => `/proc/${daemon.pid}/fd/${fd}`);
  const temporary = descriptors.find((path) => readlinkSync(path).startsWith(box.path('tmp')));
  t.is(statSync(temporary).mode & 0o777, 0o600);
  t.like(await daemon.stop(), { code: 0 });
  t.true(box.read('a.raw').equals(contents));
});
