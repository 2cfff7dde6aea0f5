import { readFileSync, statSync } from 'node:fs';
import test from 'ava';
import { assertSameBytes, exercise, seeded } from '../../../helpers/model.js';
import { run } from '../../../helpers/process.js';
import {
  checkWithQemu,
  openOnThreeThreads,
  qcow2Node,
  qemuIo,
  readWithQemu,
} from '../../../helpers/qcow2.js';
import { GIB, KIB, MIB, scratch } from '../../../helpers/scratch.js';

const SIZE = 6 * MIB + 512;

/** Data that compresses, with some that does not, and a hole. */
function sample(seed, size = SIZE) {
  const data = Buffer.from(
    seeded(seed)
      .bytes(size / 2)
      .toString('hex'),
  );
  seeded(seed)
    .bytes(200 * KIB)
    .copy(data, MIB);
  return data.fill(0, 2 * MIB, 2.5 * MIB);
}

async function blank(files, options, image = files.path('disk.qcow2')) {
  await run('qemu-img', ['create', '-f', 'qcow2', '-o', options, image, SIZE], { cwd: files.folder });
  return image;
}

async function converted(files, options, flags = [], size = SIZE, name = 'disk.qcow2') {
  await run('qemu-img', [
    'convert',
    ...flags,
    '-O',
    'qcow2',
    '-o',
    options,
    files.file('source', sample(1, size)),
    files.path(name),
  ]);
  return files.path(name);
}

async function overlay(files, options) {
  await converted(files, 'compat=1.1', ['-c'], 3 * MIB + 1536, 'base.qcow2');
  const middle = await blank(
    files,
    'backing_file=base.qcow2,backing_fmt=qcow2,cluster_size=4k',
    files.path('middle.qcow2'),
  );
  await run('qemu-img', ['resize', '--shrink', middle, 5 * MIB]);
  await qemuIo(middle, 'write -P 5 1000k 900k', 'write -z 300k 100k', 'write -P 6 4M 1M');
  return blank(files, `backing_file=middle.qcow2,backing_fmt=qcow2,${options}`);
}

async function snapshotted(files, options, flags) {
  const image = await converted(files, options, flags);
  await run('qemu-img', ['snapshot', '-c', 'first', image]);
  await qemuIo(image, 'write -P 9 100k 700k', 'write -z 3M 300k');
  await run('qemu-img', ['snapshot', '-c', 'second', image]);
  return image;
}

const tinyCaches = { 'l2-cache-size': 0, 'refcount-cache-size': 0, 'l2-cache-entry-size': 512 };

/** How to make the image, its creation options, and the node's. */
const variants = {
  'version 3': [blank, 'compat=1.1'],
  'version 2': [blank, 'compat=0.10'],
  '512-byte clusters and a growing refcount table': [blank, 'cluster_size=512,refcount_bits=64'],
  '2 MiB clusters': [blank, 'cluster_size=2M'],
  ...Object.fromEntries(
    [1, 2, 4, 8, 32].map((bits) => [
      `${bits}-bit refcounts`,
      [blank, `cluster_size=1k,refcount_bits=${bits}`],
    ]),
  ),
  'caches that hold almost nothing': [blank, 'cluster_size=512', tinyCaches],
  'cache.direct': [blank, 'cluster_size=512', { cache: { direct: true } }],
  'extended L2 entries': [blank, 'extended_l2=on'],
  'preallocated metadata': [blank, 'preallocation=metadata'],
  'preallocated metadata and extended L2 entries': [
    blank,
    'preallocation=metadata,extended_l2=on,cluster_size=16k',
  ],
  'lazy refcounts': [blank, 'lazy_refcounts=on'],
  'an external data file': [blank, 'data_file=data.raw'],
  'an external data file and extended L2 entries': [blank, 'data_file=data.raw,extended_l2=on'],
  'a raw external data file': [blank, 'data_file=data.raw,data_file_raw=on'],
  'a shorter backing chain': [overlay, 'compat=1.1'],
  'a backing chain under version 2': [overlay, 'compat=0.10'],
  'a backing chain under extended L2 entries': [overlay, 'extended_l2=on,cluster_size=128k', tinyCaches],
  'zlib clusters': [(files, options) => converted(files, options, ['-c']), 'cluster_size=4k'],
  'zstd clusters and extended L2 entries': [
    (files, options) => converted(files, options, ['-c']),
    'compression_type=zstd,extended_l2=on',
  ],
  'internal snapshots': [snapshotted, 'cluster_size=4k'],
  'internal snapshots of compressed clusters': [
    (files, options) => snapshotted(files, options, ['-c']),
    'compat=0.10',
  ],
  'internal snapshots and extended L2 entries': [snapshotted, 'extended_l2=on'],
};

for (const [seed, [name, [make, creation, options]]] of Object.entries(variants).entries()) {
  test.serial(`random requests from three threads match a model, and QEMU agrees: ${name}`, async (t) => {
    const files = scratch(t);
    const image = await make(files, creation.replace('data.raw', files.path('data.raw')));
    const snapshots = name.includes('snapshots') ? ['first', 'second'] : [];
    const readSnapshots = async () => {
      const contents = [];
      for (const snapshot of snapshots) contents.push(await readWithQemu(image, '-l', snapshot));
      return Buffer.concat(contents);
    };
    const [model, frozen] = [await readWithQemu(image), await readSnapshots()];
    const { engine, disks } = await openOnThreeThreads(t, qcow2Node(image, options));
    assertSameBytes(await disks[1].read(0, SIZE), model, 'what QEMU wrote');
    await exercise(disks, model, { seed, depth: 4, operations: 500 });
    await engine.close();
    t.is(await checkWithQemu(image), 'clean');
    assertSameBytes(await readWithQemu(image), model, 'what QEMU reads');
    assertSameBytes(await readSnapshots(), frozen, 'the snapshots');
    if (creation.includes('data_file_raw'))
      assertSameBytes(readFileSync(files.path('data.raw')).subarray(0, SIZE), model, 'the data file');
  });
}

for (const [make, creation] of [
  [blank, 'cluster_size=512'],
  [overlay, 'compat=1.1'],
  [overlay, 'compat=0.10'],
  [snapshotted, 'extended_l2=on'],
  [blank, 'data_file=data.raw,data_file_raw=on'],
]) {
  test.serial(
    `a disk that shrinks and grows again has zeroes in its new part: ${make.name}, ${creation}`,
    async (t) => {
      const files = scratch(t);
      const image = await make(files, creation.replace('data.raw', files.path('data.raw')));
      let model = await readWithQemu(image);
      const { engine, disks } = await openOnThreeThreads(t, qcow2Node(image));
      for (const [seed, size] of [MIB + 1024, 9 * MIB, 0, 3 * MIB + 512].entries()) {
        if (model.length > 0) await exercise(disks, model, { seed, depth: 2, operations: 80 });
        await engine.execute('block_resize', { 'node-name': 'disk', size });
        model = Buffer.concat([model], size);
        assertSameBytes(await disks[1].read(0, disks[1].size), model, `at ${size} bytes`);
      }
      await engine.close();
      t.is(await checkWithQemu(image), 'clean');
      assertSameBytes(await readWithQemu(image), model, 'what QEMU reads');
    },
  );
}

test.serial(
  'growing to 16 TiB moves the L1 table, and zeroing it all adds nothing to the file',
  async (t) => {
    const image = await blank(scratch(t), 'compat=1.1');
    const { engine, disks } = await openOnThreeThreads(t, qcow2Node(image));
    const size = 16 * 1024 * GIB;
    await engine.execute('block_resize', { 'node-name': 'disk', size });
    await disks[1].writeZeroes(0, size);
    await disks[2].write(size - 512, Buffer.alloc(512, 7));
    await t.throwsAsync(engine.execute('block_resize', { 'node-name': 'disk', size: 2 ** 52 }), {
      code: 'EFBIG',
    });
    await engine.close();
    t.is(await checkWithQemu(image), 'clean');
    t.notRegex(await qemuIo(image, `read -P 7 ${size - 512} 512`), /failed/);
    t.true(statSync(image).size < MIB);
  },
);

test.serial('freed clusters are reused, in the same run and in the next', async (t) => {
  const image = await blank(scratch(t), 'compat=1.1');
  for (let run = 0; run < 3; run++) {
    const { engine, disks } = await openOnThreeThreads(t, qcow2Node(image));
    for (const offset of [0, 2 * MIB, 4 * MIB]) {
      await disks[1].write(offset, Buffer.alloc(2 * MIB, 1));
      await disks[2].discard(offset, 2 * MIB);
      await disks[2].flush();
    }
    await engine.close();
  }
  t.is(await checkWithQemu(image), 'clean');
  t.true(statSync(image).size < 2.5 * MIB);
  t.true(statSync(image).blocks * 512 < MIB / 2);
});

test.serial('with backing null, what the image lacks reads as zeroes', async (t) => {
  const image = await overlay(scratch(t), 'compat=1.1');
  const { disks } = await openOnThreeThreads(t, qcow2Node(image, { backing: null }));
  t.true((await disks[1].read(0, SIZE)).equals(Buffer.alloc(SIZE)));
});
