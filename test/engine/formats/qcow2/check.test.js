import test from 'ava';
import fc from 'fast-check';
import { checkQcow2 } from '../../../../dist/engine/formats/qcow2/check.js';
import { describeQcow2 } from '../../../../dist/engine/formats/qcow2/describe.js';
import { qcow2Links } from '../../../../dist/engine/formats/qcow2/links.js';
import { repairImage } from '../../../../dist/engine/formats/qcow2/repair.js';
import { EngineError } from '../../../../dist/index.js';
import { imageFolder, memoryFile } from '../../../helpers/images.js';
import { createWithQemu } from '../../../helpers/luks.js';
import { attempt } from '../../../helpers/process.js';

const pointer = (bytes, at) => bytes.readUIntBE(at + 2, 6);
const refcountTable = (bytes) => pointer(bytes, 48);
const firstBlock = (bytes) => pointer(bytes, refcountTable(bytes));
const l1Table = (bytes) => pointer(bytes, 40);
const firstL2 = (bytes) => pointer(bytes, l1Table(bytes));

/** An image with data, zero and compressed clusters, a snapshot and a bitmap. */
async function richImage(t, options = 'cluster_size=4k') {
  const box = imageFolder(t);
  await box.qemu(`create -f qcow2 -o ${options} a.qcow2 4M`);
  await box.io('a.qcow2', 'write -P 1 0 100k', 'write -c -P 2 1M 64k', 'write -z 2M 64k');
  await box.qemu('snapshot -c first a.qcow2');
  await box.qemu('bitmap --add a.qcow2 changes');
  await box.io('a.qcow2', 'write -P 3 0 20k', 'write -P 4 3M 30k');
  return { box, bytes: box.read('a.qcow2') };
}

async function qemuCheck(box, bytes) {
  box.file('b.qcow2', bytes);
  const report = JSON.parse((await box.tryQemu('check --output=json b.qcow2')).stdout);
  const count = (key) => report[key] ?? 0;
  return {
    corruptions: count('corruptions'),
    leaks: count('leaks'),
    imageEndOffset: count('image-end-offset'),
    allocatedClusters: count('allocated-clusters'),
    fragmentedClusters: count('fragmented-clusters'),
    compressedClusters: count('compressed-clusters'),
  };
}

async function assertRestored(t, box, file) {
  t.like(await qemuCheck(box, file.bytes), { corruptions: 0, leaks: 0 });
  await box.qemu('compare a.qcow2 b.qcow2');
}

for (const options of [
  'cluster_size=512,refcount_bits=64',
  'cluster_size=1k,refcount_bits=8',
  'cluster_size=16k,extended_l2=on,refcount_bits=4',
  'compression_type=zstd,refcount_bits=32',
]) {
  test(`counts as qemu-img does, and rebuilds a lost refcount table, with ${options}`, async (t) => {
    const { box, bytes } = await richImage(t, options);
    t.like(await checkQcow2(memoryFile(bytes)), await qemuCheck(box, bytes));
    const file = memoryFile(bytes.fill(0, refcountTable(bytes), refcountTable(bytes) + 512));
    await repairImage(file);
    await assertRestored(t, box, file);
  });
}

const REPAIRABLE = {
  'refcounts that are too low': (bytes) => bytes.fill(0, firstBlock(bytes) + 10, firstBlock(bytes) + 60),
  'refcounts that are too high': (bytes) => bytes.fill(1, firstBlock(bytes) + 10, firstBlock(bytes) + 60),
  'a wrong COPIED flag in L1': (bytes) => (bytes[l1Table(bytes)] ^= 0x80),
  'a wrong COPIED flag in L2': (bytes) => (bytes[firstL2(bytes)] ^= 0x80),
};

for (const [name, damage] of Object.entries(REPAIRABLE)) {
  test(`reports ${name} as qemu-img does, and repairs that`, async (t) => {
    const { box, bytes } = await richImage(t);
    damage(bytes);
    const file = memoryFile(bytes);
    const expected = await qemuCheck(box, bytes);
    t.like(await checkQcow2(file), expected);
    t.deepEqual(file.log, []);
    t.like(await checkQcow2(file, 'all'), {
      corruptionsFixed: expected.corruptions,
      leaksFixed: expected.leaks,
    });
    await assertRestored(t, box, file);
  });
}

test('a refcount block that lies on data is replaced, and the data is kept', async (t) => {
  const { box, bytes } = await richImage(t);
  bytes.writeUIntBE(pointer(bytes, firstL2(bytes)), refcountTable(bytes) + 2, 6);
  const file = memoryFile(bytes);
  await repairImage(file);
  await assertRestored(t, box, file);
});

test('repairing leaks leaves corruptions and the corrupt bit, and a full repair clears both', async (t) => {
  const { bytes } = await richImage(t);
  REPAIRABLE['refcounts that are too low'](bytes);
  bytes[firstBlock(bytes)] = 1;
  bytes[79] |= 3;
  const file = memoryFile(bytes);
  const report = await checkQcow2(file, 'leaks');
  t.like(report, { leaks: 0, leaksFixed: 1, corruptionsFixed: 0 });
  t.is(file.bytes[79], 3);
  await checkQcow2(file, 'all');
  t.is(file.bytes[79], 0);
});

for (const [name, damage] of Object.entries({
  'is truncated': (bytes) => bytes.subarray(0, bytes.length / 2),
  'maps data onto its L1 table': (bytes) => (bytes.writeUIntBE(l1Table(bytes), firstL2(bytes) + 2, 6), bytes),
  'maps data onto an L2 table': (bytes) => (bytes.writeUIntBE(firstL2(bytes), firstL2(bytes) + 2, 6), bytes),
})) {
  test(`an image that ${name} is reported and left untouched`, async (t) => {
    const file = memoryFile(damage((await richImage(t)).bytes));
    await t.throwsAsync(repairImage(file), { message: /cannot be repaired/ });
    t.deepEqual(file.log, []);
  });
}

test('an image that QEMU left dirty is repaired', async (t) => {
  const box = imageFolder(t);
  await box.qemu('create -f qcow2 -o lazy_refcounts=on a.qcow2 4M');
  await attempt('qemu-io', ['-c', 'write -P 7 0 1M', '-c', 'flush', '-c', 'sigraise 9', box.path('a.qcow2')]);
  const file = memoryFile(box.read('a.qcow2'));
  t.true((await describeQcow2(file))['dirty-flag']);
  await repairImage(file);
  t.false((await describeQcow2(file))['dirty-flag']);
  await assertRestored(t, box, file);
});

test('the header of an encrypted image is not taken for a leak', async (t) => {
  const box = imageFolder(t);
  const encryption = 'encrypt.format=luks,encrypt.key-secret=key,encrypt.iter-time=1';
  await createWithQemu(box, `-f qcow2 -o ${encryption} a.qcow2 1M`);
  t.like(await checkQcow2(memoryFile(box.read('a.qcow2'))), { corruptions: 0, leaks: 0 });
});

test('a power cut during a rebuild leaves the image dirty and repairable, or clean', async (t) => {
  const { box, bytes } = await richImage(t, 'cluster_size=512');
  bytes.fill(0, refcountTable(bytes), refcountTable(bytes) + 8)[79] |= 1;
  const whole = memoryFile(bytes);
  await repairImage(whole);
  let file;
  for (let cut = 0; cut <= whole.log.length; cut++) {
    // Of the writes since the last flush, only the newest arrives.
    const issued = whole.log.slice(0, cut);
    const arrived = [...issued.slice(0, issued.lastIndexOf(undefined) + 1), issued.at(-1)].filter(Boolean);
    file = memoryFile(bytes);
    for (const write of arrived) await file.write(write.offset, write.bytes);
    if (file.bytes[79] & 1) await repairImage(file);
    t.like(await checkQcow2(file), { corruptions: 0, leaks: 0 });
  }
  await assertRestored(t, box, file);
});

test('a damaged image gives a report or an error, and a repair never makes it worse', async (t) => {
  const { bytes } = await richImage(t);
  const tables = [
    0,
    0,
    refcountTable(bytes),
    firstBlock(bytes),
    l1Table(bytes),
    firstL2(bytes),
    pointer(bytes, 64),
  ];
  const clusters = fc.nat(bytes.length >> 12).map((index) => index * 4096);
  const change = fc.tuple(fc.oneof(fc.constantFrom(...tables), clusters), fc.nat(160), fc.nat(255));
  const tolerate = (work) =>
    work.catch((error) => {
      if (!(error instanceof EngineError)) throw error;
    });
  const property = fc.asyncProperty(fc.array(change, { maxLength: 5 }), fc.nat(8), async (changes, cut) => {
    const file = memoryFile(cut === 1 ? bytes.subarray(0, changes[0]?.[0]) : bytes);
    for (const [table, at, value] of changes) file.bytes[table + at] = value;
    await tolerate(describeQcow2(file));
    await tolerate(qcow2Links(file));
    const before = await tolerate(checkQcow2(file));
    if (before === undefined) return true;
    const after = await checkQcow2(file, 'all');
    return (
      file.log.length === 0 ||
      (after.corruptions + after.leaks === 0 && after.allocatedClusters === before.allocatedClusters)
    );
  });
  await t.notThrowsAsync(fc.assert(property, { seed: 3, numRuns: 1000 }));
});
