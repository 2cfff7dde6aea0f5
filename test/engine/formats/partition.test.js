import { execFileSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { readFile, writeFile } from 'node:fs/promises';
import { crc32 } from 'node:zlib';
import test from 'ava';
import fc from 'fast-check';
import { EngineError } from '../../../dist/config/errors.js';
import { IoBuffer } from '../../../dist/engine/aio/buffer.js';
import { partition } from '../../../dist/engine/formats/partition/driver.js';
import { startEngine } from '../../helpers/engine.js';
import { imageFolder } from '../../helpers/images.js';
import { localThread } from '../../helpers/local-thread.js';
import { seeded } from '../../helpers/model.js';
import { RecordingFile } from '../../helpers/recording-file.js';
import { loopDevice, MIB, scratch } from '../../helpers/scratch.js';

const MBR = 'label: dos\n40,30\n100,300,E\n410,20\n110,50,L\n200,7,L\n300,100,L';
const GPT = 'label: gpt\nfirst-lba: 34\nx1: start=40,size=30\nx7: start=100,size=300';

/** A disk of noise, with the partitions that sfdisk says that it made. */
async function partitioned(t, script, sectorBytes = 512) {
  const path = scratch(t).file('disk', seeded(1).bytes(2 * MIB));
  const device = sectorBytes === 512 ? path : await loopDevice(t, path, '--sector-size', sectorBytes);
  execFileSync('/sbin/sfdisk', ['-q', '--no-reread', '--no-tell-kernel', device], { input: script });
  const { partitions } = JSON.parse(execFileSync('/sbin/sfdisk', ['--json', device])).partitiontable;
  const windows = partitions
    .filter(({ type }) => type !== '5')
    .map(({ node, start, size }) => [
      Number(/\d+$/.exec(node)),
      start * sectorBytes,
      (start + size) * sectorBytes,
    ]);
  return { path, bytes: readFileSync(path), windows };
}

function reader(t) {
  const { openNode } = localThread(t);
  return async (bytes, number, options) => {
    const file = await openNode(new RecordingFile(bytes, { pick: () => 0 }));
    const node = await openNode(partition, { partition: number, ...options }, { file });
    const buffer = IoBuffer.allocate(node.size);
    await node.read(0, buffer);
    return buffer.bytes();
  };
}

for (const [name, script, numbers] of [
  ['an MBR', MBR, [1, 3, 5, 6, 7]],
  ['a GPT', GPT, [1, 7]],
]) {
  for (const sectorBytes of [512, 4096]) {
    test.serial(
      `the partitions of ${name} with ${sectorBytes}-byte sectors are where sfdisk says`,
      async (t) => {
        const [{ bytes, windows }, read] = [await partitioned(t, script, sectorBytes), reader(t)];
        t.deepEqual(
          windows.map(([number]) => number),
          numbers,
        );
        for (const [number, start, end] of windows)
          t.true((await read(bytes, number)).equals(bytes.subarray(start, end)));
      },
    );
  }
}

test.serial('sector-size decides for an MBR that cannot tell', async (t) => {
  const { bytes } = await partitioned(t, 'label: dos\n40,30', 4096);
  t.true((await reader(t)(bytes, 1, { 'sector-size': 4096 })).equals(bytes.subarray(40 * 4096, 70 * 4096)));
});

test.serial('the spare GPT stands in for a damaged one, and other damage is named', async (t) => {
  const [{ bytes: mbr }, { bytes: gpt }, read] = [
    await partitioned(t, MBR),
    await partitioned(t, GPT),
    reader(t),
  ];
  const patched = (bytes, ...changes) => {
    const copy = Buffer.from(bytes);
    for (const [offset, value] of changes) copy.writeUInt32LE(value, offset);
    return copy;
  };
  for (const offset of [512 + 40, 1024 + 32])
    t.deepEqual(await read(patched(gpt, [offset, 41]), 1), await read(gpt, 1));
  const overlapping = patched(mbr, [446 + 12, 75]);
  const cases = [
    [Buffer.alloc(MIB), 1, /neither an MBR nor a GPT/],
    [mbr, 2, /only holds other partitions. It has 1, 3, 5, 6, 7/],
    [gpt, 2, /no partition 2. It has 1, 7/],
    [mbr.subarray(0, 420 * 512), 3, /past the end of the disk/],
    [patched(mbr, [100 * 512 + 462 + 8, 0]), 5, /loops/],
    [patched(mbr, [100 * 512 + 508, 0]), 5, /no valid record of logical partitions at offset 51200/],
    [overlapping, 1, /overlaps partition 5/],
    [patched(mbr, [446 + 8, 0]), 1, /overlaps the partition table/],
    [patched(gpt, [1024, 1], [gpt.length - 512 + 40, 1]), 1, /neither copy of its GPT/],
  ];
  for (const [bytes, number, message] of cases) await t.throwsAsync(read(bytes, number), { message });
  t.is((await read(overlapping, 1, { 'read-only': true })).length, 75 * 512);
});

test.serial('a damaged table gives an error or a part of the disk', async (t) => {
  const [{ bytes: mbr }, { bytes: gpt }, read] = [
    await partitioned(t, MBR),
    await partitioned(t, GPT),
    reader(t),
  ];
  const places = [
    fc.integer({ min: 446, max: 604 }),
    fc.integer({ min: 1024, max: 1072 }),
    fc.integer({ min: 51646, max: 51680 }),
  ];
  const hits = fc.array(fc.tuple(fc.oneof(...places), fc.nat(255)), { minLength: 1, maxLength: 5 });
  const property = fc.asyncProperty(
    fc.boolean(),
    hits,
    fc.constantFrom(1, 5, 7),
    async (isGpt, changes, number) => {
      const bytes = Buffer.from((isGpt ? gpt : mbr).subarray(0, 430 * 512));
      for (const [offset, value] of changes) bytes[offset] = value;
      bytes.writeUInt32LE(crc32(bytes.subarray(1024, 1024 + 128 * 128)), 600);
      bytes.writeUInt32LE(crc32(bytes.fill(0, 528, 532).subarray(512, 604)), 528);
      return read(bytes, number).then(
        (part) => part.length > 0,
        (error) => error instanceof EngineError,
      );
    },
  );
  await t.notThrowsAsync(fc.assert(property, { seed: 1, numRuns: 200 }));
});

test.serial('an export with "partition" changes that part of an image and nothing else', async (t) => {
  const [{ path, bytes }, files] = [await partitioned(t, MBR), imageFolder(t)];
  await files.qemu(`convert -O qcow2 ${path} image`);
  const [image, mountpoint] = [files.path('image'), files.file('part')];
  const exports = [{ type: 'fuse', id: 'part', image, partition: 6, writable: true, mountpoint }];
  const engine = await startEngine(t, { iothreads: 1, exports });
  const contents = bytes.subarray(200 * 512, 207 * 512);
  t.deepEqual(await readFile(mountpoint), contents);
  await t.throwsAsync(writeFile(mountpoint, Buffer.alloc(8 * 512, 7), { flag: 'r+' }), { code: 'ENOSPC' });
  await engine.close();
  contents.fill(7);
  await files.qemu('convert image after');
  t.true(files.read('after').equals(bytes));
});
