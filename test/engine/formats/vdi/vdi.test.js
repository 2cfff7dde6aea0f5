import { mkdirSync, renameSync, rmSync } from 'node:fs';
import test from 'ava';
import { assertToolsAgree, imageOpener } from '../../../helpers/differencing.js';
import { IMAGE, qemuPeer, testConformance } from '../../../helpers/format-conformance.js';
import { assertSurvivesDamage } from '../../../helpers/format-damage.js';
import { imageFolder } from '../../../helpers/images.js';
import { assertSameBytes, exercise } from '../../../helpers/model.js';
import { MIB } from '../../../helpers/scratch.js';

const Field = {
  type: 76,
  size: 368,
  blockBytes: 376,
  blockCount: 384,
  allocated: 388,
  uuid: 392,
  parent: 424,
  table: 512,
};
const peer = qemuPeer('vdi');

testConformance([
  { driver: 'vdi', variant: 'dynamic', size: '3500k', kill: true, powerCuts: true },
  { driver: 'vdi', variant: 'static', creation: 'static=on', size: '2M' },
]);

/** A disk of 4 MiB in which QEMU has filled some blocks, each with one byte. */
async function filled(files, name, bytesByBlock) {
  await files.qemu(`create -f vdi ${name} 4M`);
  await files.io(
    name,
    ...Object.entries(bytesByBlock).map(([block, byte]) => `write -P ${byte} ${block}M 1M`),
  );
  return files.read(name);
}

const blocksOf = (...bytes) => Buffer.concat(bytes.map((byte) => Buffer.alloc(MIB, byte)));

test.serial('engine img converts to vdi, and describes, maps and checks it', async (t) => {
  const files = imageFolder(t);
  await assertToolsAgree(t, files, 'vdi', 'static=off', blocksOf(1, 0, 2));
  const [ours, theirs] = [
    await files.img('map --output=json converted'),
    await files.qemu('map --output=json converted'),
  ];
  const places = (json) =>
    JSON.parse(json).map(({ start, length, data, zero, offset }) => [start, length, data, zero, offset]);
  t.deepEqual(places(ours), places(theirs));
  t.regex(await files.img('check converted'), /No errors/);
});

test.serial('the gaps that a crash leaves are closed by a repair, and by a writable open', async (t) => {
  const files = imageFolder(t);
  const bytes = (await filled(files, IMAGE, { 0: 1, 1: 2, 2: 3 })).fill(0xff, Field.table, Field.table + 4);
  const opener = await imageOpener(t, files, 'vdi');
  for (const repair of [
    () => files.img(`check -r all ${IMAGE}`),
    () => opener.read(IMAGE, { 'read-only': false }),
  ]) {
    files.file(IMAGE, bytes);
    t.like(await files.tryImg(`check ${IMAGE}`), { code: 2 });
    await repair();
    t.is(await peer.check(files), 'clean');
    await peer.write(files, 3 * MIB, MIB, 4);
    assertSameBytes(await peer.read(files), blocksOf(0, 2, 3, 4), 'what QEMU reads');
  }
});

test.serial("VirtualBox's snapshots find their parents by UUID, and take writes", async (t) => {
  const files = imageFolder(t);
  mkdirSync(files.path('Snapshots'));
  const snapshot = async (name, parent, blocks) => {
    await filled(files, name, blocks);
    files.patch(name, Field.type, [4]);
    files.patch(name, Field.parent, files.read(parent).subarray(Field.uuid, Field.parent));
  };
  const base = await filled(files, 'Base.VDI', { 0: 1, 1: 1, 2: 1, 3: 1 });
  await filled(files, 'Another.vdi', { 0: 9 });
  await snapshot('Snapshots/{b}.vdi', 'Base.VDI', { 1: 2, 2: 2 });
  const top = 'Snapshots/{a}.vdi';
  await snapshot(top, 'Snapshots/{b}.vdi', { 2: 3 });
  files.patch(top, Field.table + 12, [0xfe]);
  const opener = await imageOpener(t, files, 'vdi');
  const model = blocksOf(1, 2, 3, 0);
  assertSameBytes(await opener.read(top), model, 'the chain');
  await opener.use(top, {}, (disk) => exercise([disk], model, { seed: 1, operations: 60 }));
  t.true(files.read('Base.VDI').equals(base));
  t.deepEqual(
    opener.logged.filter((text) => /written to since/.test(text)),
    [],
  );

  t.regex((await files.tryImg(`convert ${top} out.raw`)).stderr, /only detected.*--format vdi/);
  renameSync(files.path('Base.VDI'), files.path('Snapshots/moved.vdi'));
  await files.img(`convert ${top} out.raw`);
  assertSameBytes(files.read('out.raw'), model, 'after reopening');
  await opener.use('Snapshots/moved.vdi', {}, (disk) => disk.write(0, Buffer.alloc(1)));
  await opener.read(top);
  t.regex(opener.logged.join(), /moved.vdi has been written to since/);

  const backing = { driver: 'vdi', file: { driver: 'file', filename: files.path('Another.vdi') } };
  await t.throwsAsync(opener.read(top, { backing }), { message: /Another.vdi is not the parent/ });
  rmSync(files.path('Snapshots/moved.vdi'));
  await t.throwsAsync(opener.read(top), { code: 'ENOENT', message: /"\{[-0-9a-f]{36}\}".*no \.vdi file/ });
});

test.serial('a block that the table lists past the end of the disk keeps its room', async (t) => {
  const files = imageFolder(t);
  await filled(files, IMAGE, { 3: 4 });
  await files.io(IMAGE, 'write -P 1 0 1M');
  const setSize = (mebibytes) => files.patch(IMAGE, Field.size + 2, [mebibytes << 4]);
  setSize(3);
  const opener = await imageOpener(t, files, 'vdi');
  await opener.use(IMAGE, {}, (disk) => disk.write(MIB, blocksOf(2)));
  setSize(4);
  t.true((await opener.read(IMAGE)).equals(blocksOf(1, 2, 0, 4)));
});

test.serial('a damaged image is refused with the cause, and is left as it was', async (t) => {
  const files = imageFolder(t);
  await (
    await imageOpener(t, files, 'vdi')
  ).assertRefused(await filled(files, IMAGE, { 0: 1, 1: 2 }), [
    [/not a vdi image/, (bytes) => bytes[64]++],
    [/version 2.1/, (bytes) => bytes[70]++],
    [/truncated inside its header/, (bytes) => bytes.subarray(0, 100)],
    [/no UUID for its parent/, (bytes) => (bytes[Field.type] = 4)],
    [/block size/, (bytes) => bytes[Field.blockBytes]++],
    [/too small for a disk/, (bytes) => bytes[Field.blockCount]--],
    [/truncated/, (bytes) => bytes.subarray(0, -512)],
    [/overlaps other data/, (bytes) => bytes[Field.table]++ + bytes[Field.allocated]++],
  ]);
});

test.serial('any damage to the header and the table gives data or a proper error', async (t) => {
  const bytes = await filled(imageFolder(t), IMAGE, { 0: 1 });
  await assertSurvivesDamage(t, 'vdi', [
    {
      bytes,
      regions: [
        [68, 12],
        [340, 52],
        [340, 100],
        [Field.table, 16],
      ],
    },
  ]);
});
