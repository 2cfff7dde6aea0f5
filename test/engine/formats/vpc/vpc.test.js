import { rmSync } from 'node:fs';
import test from 'ava';
import { vpcTools } from '../../../../dist/engine/formats/vpc/tools.js';
import { assertToolsAgree, imageOpener, readWithLibvhdi } from '../../../helpers/differencing.js';
import { startEngine } from '../../../helpers/engine.js';
import { IMAGE, testConformance } from '../../../helpers/format-conformance.js';
import { assertSurvivesDamage } from '../../../helpers/format-damage.js';
import { imageFolder } from '../../../helpers/images.js';
import { assertSameBytes, seeded } from '../../../helpers/model.js';
import { scatter, storedBlock } from '../../../helpers/partial-blocks.js';
import { MIB } from '../../../helpers/scratch.js';

const [HEADER, TABLE, BLOCK] = [512, 1536, 2 * MIB];

testConformance([
  { driver: 'vpc', variant: 'dynamic', size: '4M', kill: true, powerCuts: true },
  { driver: 'vpc', variant: 'fixed', creation: 'subformat=fixed,force_size=on', size: '2M' },
]);

/** Mends the checksums of a dynamic image, and copies its first footer to its end. */
function reseal(bytes) {
  for (const [start, end, field] of [
    [0, HEADER, 64],
    [HEADER, TABLE, 36],
  ]) {
    const part = bytes.subarray(start, end).fill(0, field, field + 4);
    part.writeInt32BE(~part.reduce((sum, byte) => sum + byte), field);
  }
  bytes.copy(bytes, bytes.length - 512, 0, 512);
  return bytes;
}

async function blankImage(files) {
  await files.qemu(`create -f vpc -o force_size=on ${IMAGE} 6M`);
  return files.read(IMAGE);
}

/** Turns a blank image into a child of `parent` in which some blocks are partly present, and updates `model`. */
function differencing(blank, parent, { name, locators = {}, blocks, model, random, endUnit = 8 }) {
  const pieces = [Buffer.from(blank.subarray(0, -512))];
  const [start] = pieces;
  const end = () => pieces.reduce((sum, { length }) => sum + length, 0);
  start[63] = 4;
  random.bytes(16).copy(start, 68);
  parent.copy(start, HEADER + 40, parent.length - 512 + 68, parent.length - 512 + 84);
  Buffer.from(name, 'utf16le')
    .swap16()
    .copy(start, HEADER + 64);
  for (const [index, [platform, path]] of Object.entries(locators).entries()) {
    const text = Buffer.from(path, platform === 'MacX' ? 'utf8' : 'utf16le');
    const locator = start.subarray(HEADER + 576 + 24 * index);
    locator.write(platform);
    [512, text.length, 0, 0, end()].forEach((value, word) => locator.writeUInt32BE(value, 4 + 4 * word));
    pieces.push(Buffer.concat([text], 512));
  }
  for (const block of blocks) {
    const present = scatter(random, model, block * BLOCK, BLOCK, 512, endUnit);
    const bitmap = Buffer.alloc(512);
    for (const [sector, isPresent] of present.entries())
      bitmap[sector >> 3] |= Number(isPresent) << (7 - (sector & 7));
    start.writeUInt32BE(end() / 512, TABLE + 4 * block);
    pieces.push(bitmap, storedBlock(model, block * BLOCK, present, 512));
  }
  return reseal(Buffer.concat([...pieces, Buffer.alloc(512)]));
}

test.serial('engine img converts to vpc, and libvhdi reads that', async (t) => {
  const files = imageFolder(t);
  const contents = seeded(1)
    .bytes(5 * MIB)
    .fill(0, BLOCK, 2 * BLOCK);
  const bytes = await assertToolsAgree(t, files, 'vpc', 'force_size=on', contents);
  t.true(bytes.length < 2 * BLOCK + 16_384);
  assertSameBytes(await readWithLibvhdi(files, ['converted']), contents, 'libvhdi');
});

test.serial('a size is rounded up to the geometry that qemu-img chooses', async (t) => {
  const files = imageFolder(t);
  for (const mebibytes of [1, 34, 100, 136, 200, 248, 1000, 32_255, 40_000, 130_558, 200_000]) {
    await files.qemu(`create -f vpc ${IMAGE} ${mebibytes}M`);
    const bytes = files.read(IMAGE);
    t.deepEqual(vpcTools.validate({ size: mebibytes * MIB }), {
      size: Number(bytes.readBigUInt64BE(48)),
      geometry: { cylinders: bytes.readUInt16BE(56), heads: bytes[58], sectorsPerTrack: bytes[59] },
    });
  }
});

test.serial('a fixed disk for Azure has its exact size, is known by its footer, and stays so', async (t) => {
  const files = imageFolder(t);
  await files.img(`create -f vpc -o subformat=fixed,force-size=on ${IMAGE} 64M`);
  t.is(files.read(IMAGE).length, 64 * MIB + 512);
  t.like(JSON.parse(await files.img(`info --output=json ${IMAGE}`)), {
    format: 'vpc',
    'virtual-size': 64 * MIB,
  });
  t.regex(await files.qemu(`info -f vpc ${IMAGE}`), /67108864 bytes/);
  const mounted = {
    type: 'fuse',
    id: 'a',
    image: files.path(IMAGE),
    mountpoint: files.file('raw'),
    writable: true,
  };
  const engine = await startEngine(t, { iothreads: 1, exports: [mounted] });
  const disk = await engine.open((await engine.execute('query-block-exports'))[0]['node-name']);
  await disk.write(0, Buffer.from('boot'));
  await disk.write(disk.size - 4, Buffer.from('last'));
  await t.throwsAsync(disk.write(0, Buffer.from('QFI\xfb', 'latin1')), {
    code: 'EPERM',
    message: /format=vpc/,
  });
});

test.serial('a write to a block whose bitmap Windows left partly empty fills the bitmap', async (t) => {
  const files = imageFolder(t);
  await blankImage(files);
  await files.io(IMAGE, 'write -P 1 0 4k');
  const bitmap = 512 * files.read(IMAGE).readUInt32BE(TABLE);
  files.patch(IMAGE, bitmap + 1, Buffer.alloc(511));
  const model = Buffer.alloc(6 * MIB).fill(1, 0, 4096);
  await (
    await imageOpener(t, files, 'vpc')
  ).use(IMAGE, {}, async (disk) => {
    await disk.write(2 * BLOCK, Buffer.alloc(1));
    await disk.read(0, 512);
    await disk.write(MIB, model.fill(2, MIB, MIB + 999).subarray(MIB, MIB + 999));
  });
  t.deepEqual(files.read(IMAGE).subarray(bitmap, bitmap + 512), Buffer.alloc(512, 0xff));
  assertSameBytes(await readWithLibvhdi(files), model, 'libvhdi');
});

test.serial('a lost footer is taken from its copy, and is put back by the first write', async (t) => {
  const files = imageFolder(t);
  await blankImage(files);
  await files.io(IMAGE, 'write -P 1 0 4k');
  const whole = files.read(IMAGE);
  files.file(IMAGE, whole.subarray(0, -512));
  await (await imageOpener(t, files, 'vpc')).use(IMAGE, {}, (disk) => disk.write(0, Buffer.alloc(1, 1)));
  t.true(files.read(IMAGE).equals(whole));
});

test.serial(
  'a differencing chain shows the merged view, and a wrong or missing parent is named',
  async (t) => {
    const files = imageFolder(t);
    const random = seeded(2);
    const [blank, model] = [await blankImage(files), random.bytes(6 * MIB)];
    files.file('source.raw', model);
    await files.qemu('convert -O vpc -o force_size=on source.raw base.vhd');
    const add = (name, parent, fields) =>
      files.file(name, differencing(blank, files.read(parent), { model, random, ...fields }));
    add('my one.avhd', 'base.vhd', { name: 'x', locators: { W2ku: 'D:\\Old\\Base.VHD' }, blocks: [0, 2] });
    add('two.avhd', 'my one.avhd', {
      name: 'x',
      locators: { MacX: 'file://localhost/gone/my%20one.avhd' },
      blocks: [0],
    });
    add('three.avhd', 'two.avhd', { name: 'two.avhd', locators: { W2ru: '.\\renamed.avhd' }, blocks: [1] });
    assertSameBytes(
      await readWithLibvhdi(files, ['base.vhd', 'my one.avhd', 'two.avhd', 'three.avhd']),
      model,
      'libvhdi',
    );
    // In each byte of a bitmap, libvhdi takes all bits after the first set one as set. It cannot judge this layer.
    add('four.avhd', 'three.avhd', { name: 'three.avhd', blocks: [1], endUnit: 1 });
    const opener = await imageOpener(t, files, 'vpc');
    assertSameBytes(await opener.read('four.avhd'), model, 'the engine');
    t.is(
      JSON.parse(await files.img('info --backing-chain --output=json three.avhd')).at(-1).filename,
      'base.vhd',
    );
    await t.throwsAsync(opener.read('three.avhd', { 'read-only': false }), { message: /differencing/ });
    files.file('base.vhd', blank);
    await t.throwsAsync(opener.read('three.avhd'), {
      message: /base.vhd is not the parent of .*my one.avhd/,
    });
    rmSync(files.path('base.vhd'));
    await t.throwsAsync(opener.read('three.avhd'), { code: 'ENOENT', message: /Base.VHD/ });
  },
);

test.serial('a footer that was put back does not show in a new block', async (t) => {
  const files = imageFolder(t);
  files.file(IMAGE, Buffer.concat([(await blankImage(files)).subarray(0, -512), Buffer.alloc(MIB)]));
  const opener = await imageOpener(t, files, 'vpc');
  await opener.use(IMAGE, {}, (disk) => disk.write(0, Buffer.from([1])));
  t.true((await opener.read(IMAGE)).equals(Buffer.alloc(6 * MIB).fill(1, 0, 1)));
});

test.serial('zeroing a last block that is stored short spares what follows it', async (t) => {
  const files = imageFolder(t);
  await files.qemu(`create -f vpc -o force_size=on ${IMAGE} 3M`);
  await files.io(IMAGE, 'write -P 1 2M 1M');
  const whole = files.read(IMAGE);
  const footer = whole.subarray(-512);
  files.file(IMAGE, Buffer.concat([whole.subarray(0, -512 - MIB), footer]));
  const opener = await imageOpener(t, files, 'vpc');
  await opener.use(IMAGE, {}, (disk) => disk.writeZeroes(BLOCK, MIB));
  t.deepEqual(files.read(IMAGE).subarray(-512), footer);
  t.true((await opener.read(IMAGE)).equals(Buffer.alloc(3 * MIB)));
});

test.serial('a damaged image is refused with the cause, and is left as it was', async (t) => {
  const files = imageFolder(t);
  await blankImage(files);
  await files.io(IMAGE, 'write 0 4k', 'write 2M 4k');
  const opener = await imageOpener(t, files, 'vpc');
  await opener.assertRefused(files.read(IMAGE), [
    [/not a vpc image/, (bytes) => bytes.fill(0)],
    [/footer has the wrong checksum/, (bytes) => bytes[30]++ + bytes[bytes.length - 480]++],
    [/unknown disk type 9/, (bytes) => reseal(bytes.fill(9, 63, 64))],
    [/header has the wrong checksum/, (bytes) => bytes[HEADER + 30]++],
    [/block size/, (bytes) => reseal(bytes.fill(1, HEADER + 35, HEADER + 36))],
    [/too small for a disk/, (bytes) => reseal(bytes.fill(1, HEADER + 31, HEADER + 32))],
    [/truncated/, (bytes) => bytes.subarray(0, 3 * MIB)],
    [/overlaps other data/, (bytes) => bytes.copy(bytes, TABLE + 4, TABLE, TABLE + 4)],
  ]);
  await files.qemu('create -f vpc -o subformat=fixed fixed 1M');
  await opener.assertRefused(files.read('fixed'), [
    [/truncated: it has no footer/, (bytes) => bytes.subarray(0, -4096)],
    [/truncated: its footer promises/, (bytes) => bytes.subarray(512)],
  ]);
});

test.serial('any damage to the footer, the header and the table gives data or a proper error', async (t) => {
  const blank = await blankImage(imageFolder(t));
  const fields = {
    name: 'a',
    locators: { W2ru: 'a' },
    blocks: [0],
    model: Buffer.alloc(BLOCK),
    random: seeded(1),
  };
  const child = differencing(blank, blank, fields);
  const regions = [
    [8, 60],
    [HEADER + 16, 20],
    [HEADER + 576, 24],
    [TABLE, 12],
  ];
  const samples = [child, Buffer.from(child).fill(3, 63, 64)].map((bytes) => ({ bytes, regions, reseal }));
  await assertSurvivesDamage(t, 'vpc', samples, { runs: 120, options: { 'auto-read-only': true } });
});
