import { copyFileSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import test from 'ava';
import fc from 'fast-check';
import { EngineError } from '../../../../dist/config/errors.js';
import {
  Autoclear,
  encodeHeader,
  HeaderField,
  readHeader,
} from '../../../../dist/engine/formats/qcow2/header.js';
import { qcow2 } from '../../../../dist/engine/formats/qcow2/open.js';
import { startEngine } from '../../../helpers/engine.js';
import { localThread } from '../../../helpers/local-thread.js';
import { attempt, run } from '../../../helpers/process.js';
import { checkWithQemu, qcow2Node, qemuIo, readWithQemu } from '../../../helpers/qcow2.js';
import { RecordingFile } from '../../../helpers/recording-file.js';
import { KIB, MIB, scratch } from '../../../helpers/scratch.js';

const CLUSTER = 4 * KIB;
const COPIED = 1n << 63n;

/** An image with 64 KiB of data, and where its tables are. */
async function setUp(t, options = '') {
  const image = scratch(t).path('disk.qcow2');
  await run('qemu-img', ['create', '-f', 'qcow2', '-o', `cluster_size=${CLUSTER}${options}`, image, '8M']);
  await qemuIo(image, 'write -P 1 0 64k');
  const bytes = readFileSync(image);
  const follow = (at) => Number(bytes.readBigUInt64BE(at) & ~COPIED);
  const [l1, refcountTable] = [follow(HeaderField.l1Offset), follow(HeaderField.refcountTableOffset)];
  return { image, bytes, l1, refcountTable, l2: follow(l1), refcounts: follow(refcountTable) };
}

function put(bytes, at, value) {
  bytes.writeBigUInt64BE(BigInt(value), at);
}

function headerOf(bytes) {
  return readHeader({
    size: bytes.length,
    read: async (offset, length) => bytes.subarray(offset, offset + length),
  });
}

async function openDisk(t, image, options) {
  const engine = await startEngine(t, { iothreads: 1, blockdevs: [qcow2Node(image, options)] });
  return { engine, disk: await engine.open('disk') };
}

test.serial('a damaged image is refused with the cause, and is left as it was', async (t) => {
  const { image, bytes: good, l1, l2, refcountTable, refcounts } = await setUp(t);
  const engine = await startEngine(t, { iothreads: 1 });
  for (const [message, damage] of [
    [/not a qcow2 image/, (bytes) => void bytes.fill(0, 0, 4)],
    [/version 4/, (bytes) => void bytes.writeUInt32BE(4, HeaderField.version)],
    [/cluster size/, (bytes) => void bytes.writeUInt32BE(40, HeaderField.clusterBits)],
    [
      /L1 table is larger than the limit/,
      (bytes) => void bytes.writeUInt32BE(2 ** 31, HeaderField.l1EntryCount),
    ],
    [/L1 table is too small/, (bytes) => put(bytes, HeaderField.size, 2 ** 40)],
    [
      /refcount table is larger/,
      (bytes) => void bytes.writeUInt32BE(2 ** 30, HeaderField.refcountTableClusters),
    ],
    [/snapshots/, (bytes) => void bytes.writeUInt32BE(2 ** 20, HeaderField.snapshotCount)],
    [/not supported: incompatible feature bit 40/, (bytes) => put(bytes, HeaderField.incompatible, 2 ** 40)],
    [/marked so.*check -r all/, (bytes) => put(bytes, HeaderField.incompatible, 2)],
    [/truncated inside its header/, (bytes) => bytes.subarray(0, 50)],
    [/L2 table .* past the end of the file/, (bytes) => bytes.subarray(0, l2)],
    [/truncated, and lacks the data/, (bytes) => bytes.subarray(0, -2 * CLUSTER)],
    [/truncated, and lacks the data/, (bytes) => bytes.subarray(0, -100)],
    [/overlaps another table/, (bytes) => put(bytes, l1 + 8, refcountTable)],
    [/refcounts miss some of its own tables/, (bytes) => put(bytes, refcountTable, 0)],
    [/refcounts miss the data/, (bytes) => void bytes.fill(0, refcounts + 20, refcounts + CLUSTER)],
  ]) {
    const copy = Buffer.from(good);
    const bad = damage(copy) ?? copy;
    writeFileSync(image, bad);
    await t.throwsAsync(engine.execute('blockdev-add', qcow2Node(image)), { message });
    t.true(readFileSync(image).equals(bad), String(message));
  }
  writeFileSync(image, good.subarray(0, -2 * CLUSTER));
  await t.throwsAsync(engine.execute('blockdev-add', qcow2Node(image, { 'read-only': true })), {
    message: /truncated/,
  });
});

for (const [name, damage, offset] of [
  ['data that points into a table', ({ bytes, l2, l1 }) => put(bytes, l2 + 8, BigInt(l1) | COPIED), CLUSTER],
  ['data that points off a cluster', ({ bytes, l2 }) => void (bytes[l2 + 14] |= 2), CLUSTER],
  [
    'a table whose refcount is 0',
    ({ bytes, l1, refcounts }) => bytes.writeUInt16BE(0, refcounts + (2 * l1) / CLUSTER),
    MIB,
  ],
]) {
  test.serial(`${name} fails the write, marks the image, and stops all further writes`, async (t) => {
    const setup = await setUp(t);
    const { image, bytes } = setup;
    damage(setup);
    writeFileSync(image, bytes);
    const { engine, disk } = await openDisk(t, image);
    t.is((await disk.read(0, 1))[0], 1);
    await t.throwsAsync(disk.write(offset, Buffer.alloc(CLUSTER, 2)), { code: 'EIO', message: /is corrupt/ });
    await t.throwsAsync(disk.write(0, Buffer.alloc(CLUSTER, 2)), { code: 'EIO', message: /is corrupt/ });
    t.is((await disk.read(0, 1))[0], 1);
    await engine.close();
    t.regex(await run('qemu-img', ['info', image]), /corrupt: true/);
    put(bytes, HeaderField.incompatible, 2);
    t.true(readFileSync(image).equals(bytes));
  });
}

test.serial('a damaged compressed cluster fails its own reads and no others', async (t) => {
  const { image, l2 } = await setUp(t);
  await qemuIo(image, 'write -c -P 3 64k 4k', 'write -c -P 4 68k 4k');
  const bytes = readFileSync(image);
  const start = bytes.readUInt32BE(l2 + 16 * 8 + 4);
  writeFileSync(image, bytes.fill(0xff, start, start + 4));
  const { disk } = await openDisk(t, image, { 'read-only': true });
  await t.throwsAsync(disk.read(64 * KIB, 8 * KIB), {
    code: 'EIO',
    message: /compressed data for offset 65536/,
  });
  t.deepEqual(await disk.read(68 * KIB, CLUSTER), Buffer.alloc(CLUSTER, 4));
});

test.serial('an image that QEMU left with stale lazy refcounts is repaired on a writable open', async (t) => {
  const { image } = await setUp(t, ',lazy_refcounts=on');
  await attempt('qemu-io', ['-c', 'write -P 2 1M 300k', '-c', 'flush', '-c', 'sigraise 9', image]);
  t.regex(await checkWithQemu(image), /ERROR/);
  const [dirty, expected] = [readFileSync(image), await readWithQemu(image)];
  await (await openDisk(t, image, { 'read-only': true })).engine.close();
  t.true(readFileSync(image).equals(dirty));
  const { engine, disk } = await openDisk(t, image);
  await disk.write(4 * MIB, expected.fill(3, 4 * MIB, 5 * MIB).subarray(4 * MIB, 5 * MIB));
  await engine.close();
  t.is(await checkWithQemu(image), 'clean');
  t.true((await readWithQemu(image)).equals(expected));
});

test.serial(
  'unknown extensions and compatible bits survive, and autoclear bits go only with a writable open',
  async (t) => {
    const { image, bytes } = await setUp(t);
    const header = await headerOf(bytes);
    header.extensions.push({ type: 0x12345678, data: Buffer.from('ours') });
    Object.assign(header, { compatible: 1n << 50n, autoclear: (1n << 33n) | Autoclear.bitmaps });
    encodeHeader(header).copy(bytes);
    writeFileSync(image, bytes);
    await (await openDisk(t, image, { 'read-only': true })).engine.close();
    t.true(readFileSync(image).equals(bytes));
    const { engine } = await openDisk(t, image);
    await engine.execute('block_resize', { 'node-name': 'disk', size: 4096 * MIB });
    await engine.close();
    t.like(await headerOf(readFileSync(image)), {
      extensions: header.extensions,
      compatible: 1n << 50n,
      autoclear: 0n,
      size: 4096 * MIB,
    });
    t.is(await checkWithQemu(image), 'clean');
  },
);

test.serial('on a full host, writes fail, flushes succeed, and a discard makes room again', async (t) => {
  const files = scratch(t);
  const image = join(await files.smallFolder('small', 3 * MIB), 'disk.qcow2');
  copyFileSync((await setUp(t)).image, image);
  const { engine, disk } = await openDisk(t, image);
  const piece = Buffer.alloc(128 * KIB, 5);
  const outcomes = await Promise.allSettled(
    Array.from({ length: 60 }, (_, index) => disk.write(index * piece.length, piece)),
  );
  t.deepEqual(new Set(outcomes.map(({ reason }) => reason?.code)), new Set([undefined, 'ENOSPC']));
  await disk.flush();
  await disk.discard(0, MIB);
  await disk.flush();
  await disk.write(7 * MIB, piece);
  await engine.close();
  t.is(await checkWithQemu(image), 'clean');
  copyFileSync(image, files.path('copy'));
  const contents = await readWithQemu(files.path('copy'));
  const kept = outcomes.flatMap(({ status }, index) =>
    status === 'fulfilled' && index >= 8 ? [index * piece.length] : [],
  );
  t.true(
    [...kept, 7 * MIB].every((offset) => contents.subarray(offset, offset + piece.length).equals(piece)),
  );
});

test.serial('any damage to the header and tables gives data or a proper error', async (t) => {
  const { buffers, openNode } = localThread(t);
  const samples = [];
  for (const options of ['', ',compat=0.10', ',cluster_size=16k,extended_l2=on']) {
    const { image, l1, l2, refcountTable, refcounts } = await setUp(t, options);
    await run('qemu-img', ['snapshot', '-c', 'old', image]);
    await qemuIo(image, 'write -c 128k 16k', 'write 4k 4k');
    samples.push({ bytes: readFileSync(image), tables: [0, 0, l1, l2, refcountTable, refcounts] });
  }
  const hits = fc.array(fc.tuple(fc.nat(5), fc.nat(111), fc.constantFrom(0, 1, 2, 0x10, 0x40, 0x80, 0xff)), {
    minLength: 1,
    maxLength: 4,
  });
  const tolerate = (error) =>
    t.true(
      error instanceof EngineError &&
        !(error.cause instanceof TypeError || error.cause instanceof RangeError),
      String(error.stack),
    );
  const property = fc.asyncProperty(fc.nat(2), hits, async (sample, changes) => {
    const bytes = Buffer.from(samples[sample].bytes);
    for (const [table, at, value] of changes) bytes[samples[sample].tables[table] + at] = value;
    const file = new RecordingFile(bytes, { pick: () => 0 });
    const grow = file.truncate.bind(file);
    file.truncate = (size) =>
      size > 16 * MIB ? Promise.reject(new EngineError('ENOSPC', 'full')) : grow(size);
    const node = await openNode(qcow2, {}, { file: await openNode(file) }).catch(
      (error) => void tolerate(error),
    );
    if (node === undefined) return;
    await buffers.borrow(200 * KIB, async (buffer) => {
      for (const request of [
        () => node.read(0, buffer),
        () => node.write(100, buffer),
        () => node.discard(0, MIB),
        () => node.flush(),
      ]) {
        await request().catch(tolerate);
      }
    });
    await node.driver.close().catch(tolerate);
    t.true(file.bytes.subarray(0, 4).equals(bytes.subarray(0, 4)));
  });
  await fc.assert(property, { seed: 1, numRuns: 600 });
});

test.serial('an image cannot be its own backing node', async (t) => {
  const blockdev = qcow2Node((await setUp(t)).image, { backing: 'file' });
  blockdev.file['node-name'] = 'file';
  await t.throwsAsync(startEngine(t, { blockdevs: [blockdev] }), {
    message: /one node as two of its children/,
  });
});
