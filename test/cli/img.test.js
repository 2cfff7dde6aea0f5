import { randomBytes } from 'node:crypto';
import { chmodSync, linkSync, mkdirSync, readdirSync, statSync, symlinkSync } from 'node:fs';
import test from 'ava';
import { CLI, startQemuDaemon } from '../helpers/engine.js';
import { imageFolder } from '../helpers/images.js';
import { eventually, launch } from '../helpers/process.js';
import { loopDevice, MIB } from '../helpers/scratch.js';

/** top.qcow2 over a shorter sub/middle.qcow2 over sub/base.raw, with every kind of cluster. */
async function chain(t) {
  const box = imageFolder(t);
  mkdirSync(box.path('sub'));
  box.file('sub/base.raw', randomBytes(MIB));
  await box.qemu('create -f qcow2 -o compat=0.10,cluster_size=4k -b base.raw -F raw sub/middle.qcow2 3M');
  await box.io('sub/middle.qcow2', 'write -P 1 12k 8k', 'write -P 2 2M 100k');
  await box.qemu('create -f qcow2 -b sub/middle.qcow2 -F qcow2 top.qcow2 8M');
  await box.io(
    'top.qcow2',
    'write -P 3 128k 70k',
    'write -z 512k 128k',
    'write -c -P 4 4M 64k',
    'write -P 0 5M 64k',
  );
  return box;
}

async function infoOf(box, name) {
  return { ...JSON.parse(await box.qemu(`info --output=json ${name}`)), filename: '', 'actual-size': 0 };
}

for (const options of [
  'compat=0.10',
  'cluster_size=512,refcount_bits=64,preallocation=metadata',
  'cluster_size=2M,refcount_bits=1,lazy_refcounts=on,compression_type=zstd',
  'extended_l2=on,preallocation=falloc',
  'extended_l2=on,preallocation=metadata,backing_file=base.raw,backing_fmt=raw',
  'data_file=data.raw,data_file_raw=on',
  'preallocation=full',
]) {
  test(`create -o ${options} makes the image that qemu-img would`, async (t) => {
    const box = imageFolder(t);
    box.file('base.raw', randomBytes(MIB));
    await box.qemu(`create -f qcow2 -o ${options} theirs.qcow2 9000001`);
    await box.img(`create -f qcow2 -o ${options} ours.qcow2 9000001`);
    t.deepEqual(await infoOf(box, 'ours.qcow2'), await infoOf(box, 'theirs.qcow2'));
    await box.qemu('compare ours.qcow2 theirs.qcow2');
    if (/falloc|full/.test(options)) t.true(statSync(box.path('ours.qcow2')).blocks * 512 > 9e6);
    await box.io('ours.qcow2', 'write -P 5 1M 3M', 'read -P 5 1M 3M');
    await box.qemu('check ours.qcow2');
  });
}

test('create takes the size of the backing file, and keeps the mode of a file that it replaces', async (t) => {
  const box = await chain(t);
  chmodSync(box.file('sub/new.qcow2', 'old'), 0o640);
  await box.img('create -f qcow2 -b middle.qcow2 -F qcow2 sub/new.qcow2');
  await box.qemu('compare sub/new.qcow2 sub/middle.qcow2');
  t.like(await infoOf(box, 'sub/new.qcow2'), { 'virtual-size': 3 * MIB });
  t.is(statSync(box.path('sub/new.qcow2')).mode & 0o777, 0o640);
});

test('info, check and map print what qemu-img prints', async (t) => {
  const box = await chain(t);
  await box.qemu('snapshot -c first top.qcow2');
  await box.qemu('bitmap --add top.qcow2 changes');
  for (const line of [
    'info --backing-chain top.qcow2',
    'check top.qcow2',
    'map sub/middle.qcow2',
    'map --output=json top.qcow2',
    'map --output=json --start-offset 100k --max-length 1M top.qcow2',
  ]) {
    t.is(await box.img(line), await box.qemu(line), line);
  }
  for (const line of ['info --output=json --backing-chain top.qcow2', 'check --output=json top.qcow2']) {
    t.deepEqual(JSON.parse(await box.img(line)), JSON.parse(await box.qemu(line)), line);
  }
});

test('check exits with 3 for leaks, 2 for corruption, 0 once repaired and 63 for raw', async (t) => {
  const box = imageFolder(t);
  await box.qemu('create -f qcow2 a.qcow2 1M');
  await box.io('a.qcow2', 'write 0 128k');
  const agree = async (flags, code) => {
    box.file('b.qcow2', box.read('a.qcow2'));
    const { stdout } = await box.tryQemu(`check ${flags} b.qcow2`);
    t.like(await box.tryImg(`check ${flags} a.qcow2`), { code, stdout });
  };
  box.patch('a.qcow2', 0x40000, Buffer.alloc(8));
  await agree('-f qcow2', 3);
  await agree('-r leaks', 0);
  box.patch('a.qcow2', 0x2000c, [0, 0]);
  await agree('-f qcow2', 2);
  t.like(await box.tryImg('check -q -r all a.qcow2'), { code: 0, stdout: '' });
  await box.qemu('check a.qcow2');
  t.like(await box.tryImg('check -f raw a.qcow2'), { code: 63 });
});

for (const flags of [
  '-O raw',
  '-O raw -S 0 -t none -T none',
  '-O qcow2 -W -m 16',
  '-O qcow2 -c',
  '-O qcow2 -c -o compression_type=zstd,cluster_size=4k',
  '-O qcow2 -o compat=0.10 -B sub/middle.qcow2 -F qcow2',
  '-O qcow2 -B sub/middle.qcow2 -F qcow2',
  '-O qcow2 -o data_file=data.raw,extended_l2=on',
]) {
  test(`convert ${flags} keeps the disk, in about the space that qemu-img needs`, async (t) => {
    const box = await chain(t);
    await box.qemu(`convert ${flags} top.qcow2 theirs`);
    await box.img(`convert ${flags} top.qcow2 ours`);
    await box.qemu('compare top.qcow2 ours');
    if (flags.includes('qcow2')) await box.qemu('check ours');
    const [ours, theirs] = ['ours', 'theirs'].map((name) => statSync(box.path(name)).blocks * 512);
    t.true(flags.includes('-S 0') ? ours >= 8 * MIB : ours <= theirs + MIB / 4, `${ours} against ${theirs}`);
  });
}

test('convert keeps the tail of a source that ends inside a sector, and shows progress', async (t) => {
  const box = imageFolder(t);
  box.file('odd.raw', Buffer.alloc(70_001, 'odd'));
  t.regex(await box.img('convert -p -c -O qcow2 odd.raw odd.qcow2'), /\(100\.00\/100%\)\r\n$/);
  await box.qemu('compare odd.raw odd.qcow2');
});

test('convert skips the holes of a huge image', async (t) => {
  const box = imageFolder(t);
  await box.img('create -f qcow2 a.qcow2 16T');
  await box.io('a.qcow2', 'write -P 9 15T 64k');
  await box.img('convert -O qcow2 a.qcow2 b.qcow2');
  t.notRegex(await box.io('b.qcow2', 'read -P 9 15T 64k'), /failed/);
  t.true(statSync(box.path('b.qcow2')).size < 4 * MIB);
});

test('convert clears the old contents of an existing image and of a device', async (t) => {
  const box = await chain(t);
  box.file('old.raw', Buffer.alloc(8 * MIB, 'old'));
  await box.qemu('convert -O qcow2 old.raw old.qcow2');
  const device = await loopDevice(t, box.path('old.raw'));
  for (const [flags, target] of [
    ['-n -O qcow2', 'old.qcow2'],
    ['-O raw', device],
    ['-O qcow2', device],
  ]) {
    await box.img(`convert ${flags} top.qcow2 ${target}`);
    t.regex(await box.qemu(`compare top.qcow2 ${target}`), /identical/);
  }
});

test('nothing overwrites the source, its chain or an image in use, under any name', async (t) => {
  const box = await chain(t);
  linkSync(box.path('sub/base.raw'), box.path('hard'));
  symlinkSync('top.qcow2', box.path('soft'));
  await box.qemu('create -f qcow2 used.qcow2 1M');
  await startQemuDaemon(t, [
    '--blockdev',
    `qcow2,node-name=q,file.driver=file,file.filename=${box.path('used.qcow2')}`,
  ]);
  const contents = () => ['top.qcow2', 'hard', 'used.qcow2'].map((name) => box.read(name).toString('base64'));
  const before = contents();
  for (const [line, message] of [
    ['convert -U top.qcow2 soft', /same command uses it/],
    ['convert -U -n top.qcow2 hard', /same command uses it/],
    ['convert -O qcow2 -o data_file=hard top.qcow2 new', /same command uses it/],
    ['create -f qcow2 -b top.qcow2 -F qcow2 hard', /same command uses it/],
    ['create -f qcow2 -u -b soft -F qcow2 top.qcow2 1M', /must be different/],
    ['create used.qcow2 1M', /another process/],
    ['check -r all used.qcow2', /another process/],
    ['info used.qcow2', /another process/],
  ]) {
    const { code, stderr } = await box.tryImg(line);
    t.is(code, 1, line);
    t.regex(stderr, message);
  }
  t.regex(await box.img('info -U used.qcow2'), /file format: qcow2/);
  t.true(contents().every((text, index) => text === before[index]));
});

test('a conversion that runs out of space leaves the old target and nothing else', async (t) => {
  const box = await chain(t);
  const folder = await box.smallFolder('small', MIB / 2);
  box.file('small/out', 'old');
  const { code, stderr } = await box.tryImg('convert -O qcow2 top.qcow2 small/out');
  t.is(code, 1);
  t.regex(stderr, /small\/out\b[^.].*no space/);
  t.deepEqual(readdirSync(folder), ['out']);
  t.is(box.read('small/out').toString(), 'old');
});

test('an interrupted conversion leaves no target', async (t) => {
  const box = imageFolder(t);
  await box.qemu('create -f qcow2 a.qcow2 8G');
  const words = 'img convert -p -S 0 -c -O qcow2 a.qcow2 b.qcow2'.split(' ');
  const { child, output, result } = launch(process.execPath, [CLI, ...words], { cwd: box.folder });
  await eventually(() => output.stdout.includes('%'));
  child.kill('SIGINT');
  t.like(await result, { signal: 'SIGINT' });
  t.deepEqual(readdirSync(box.folder), ['a.qcow2']);
});

test('bad input is refused by name, and creates nothing', async (t) => {
  const box = imageFolder(t);
  for (const [line, message] of [
    ['create -f nonesuch a 1M', /"nonesuch"/],
    ['create -f qcow2 -o cluster_sise=4k a 1M', /Did you mean "cluster_size"/],
    ['create -f qcow2 -o cluster_size=3k a 1M', /power of two/],
    ['create -f qcow2 -o compat=0.10,lazy_refcounts=on a 1M', /needs compat=1.1/],
    ['create -f qcow2 -o cluster_size=512 a 1T', /too many for this cluster size/],
    ['create -f qcow2 -o encrypt.format=luks a 1M', /needs a passphrase/],
    ['create -f qcow2 -b none -F raw a', /backing file of a: Cannot open none/],
    ['convert --salvage a b', /--salvage is not supported/],
  ]) {
    const { code, stderr } = await box.tryImg(line);
    t.is(code, 1, line);
    t.regex(stderr, message);
  }
  t.deepEqual(readdirSync(box.folder), []);
});
