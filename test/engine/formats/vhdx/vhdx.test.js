import { mkdirSync, rmSync } from 'node:fs';
import test from 'ava';
import { NULL_GUID, readGuid } from '../../../../dist/engine/formats/guid.js';
import { assertToolsAgree, imageOpener, readWithLibvhdi } from '../../../helpers/differencing.js';
import { IMAGE, qemuPeer } from '../../../helpers/format-conformance.js';
import { assertSurvivesDamage } from '../../../helpers/format-damage.js';
import { imageFolder } from '../../../helpers/images.js';
import { assertSameBytes, seeded } from '../../../helpers/model.js';
import { GIB, KIB, MIB } from '../../../helpers/scratch.js';
import {
  checkpoint,
  headerGuid,
  HEADERS,
  LOG,
  LOG_GUID,
  placesIn,
  put64,
  putLogEntry,
  REGION_TABLES,
  reseal,
  setLogGuid,
} from './_build.js';

const peer = qemuPeer('vhdx');

/** A disk of 4 MiB whose first three blocks QEMU has filled. */
async function setUp(t) {
  const files = imageFolder(t);
  await files.qemu(`create -f vhdx -o block_size=1M ${IMAGE} 4M`);
  const blank = files.read(IMAGE);
  await files.io(IMAGE, 'write -P 1 0 1M', 'write -P 2 1M 1M', 'write -P 3 2M 1M');
  const model = Buffer.concat([1, 2, 3, 0].map((byte) => Buffer.alloc(MIB, byte)));
  const bytes = files.read(IMAGE);
  return { files, blank, bytes, model, opener: await imageOpener(t, files, 'vhdx'), ...placesIn(bytes) };
}

test.serial('engine img converts to vhdx, and describes, maps and checks it', async (t) => {
  const files = imageFolder(t);
  const contents = seeded(1)
    .bytes(3 * MIB + 512)
    .fill(0, MIB, 2 * MIB);
  await assertToolsAgree(t, files, 'vhdx', 'block_size=1M,log_size=2M', contents);
  assertSameBytes(await readWithLibvhdi(files, ['converted']), contents, 'libvhdi');
  const extents = JSON.parse(await files.img('map --output=json converted'));
  t.like(extents[1], { start: MIB, length: MIB, data: false, zero: true });
  t.regex(await files.img('check converted'), /No errors.*\n3\/4 /);
  t.regex((await files.tryImg('create -f vhdx -o block_size=3M bad 1M')).stderr, /power of two/);
});

test.serial(
  'blocks in many chunks, and more table sectors than one log entry holds, reach QEMU',
  async (t) => {
    const files = imageFolder(t);
    await files.qemu(`create -f vhdx -o block_size=1M ${IMAGE} 80G`);
    const offsets = Array.from({ length: 150 }, (_, index) => (index * GIB) / 2 + 512);
    await (
      await imageOpener(t, files, 'vhdx')
    ).use(IMAGE, {}, async (disk) => {
      for (const [index, offset] of offsets.entries()) await disk.write(offset, Buffer.alloc(512, index + 1));
    });
    t.is(await peer.check(files), 'clean');
    t.notRegex(
      await files.io(IMAGE, ...offsets.map((at, index) => `read -P ${index + 1} ${at} 512`)),
      /failed/,
    );
  },
);

test.serial("QEMU's pending log is replayed in memory when read-only, and for good otherwise", async (t) => {
  const { files, bytes, model, opener, table } = await setUp(t);
  // As if QEMU had died between writing its last entry and the table.
  setLogGuid(bytes, readGuid(bytes, bytes.lastIndexOf('loge', LOG + MIB) + 32));
  files.file(IMAGE, bytes.fill(0, table, table + 32));
  assertSameBytes(await opener.read(IMAGE), model, 'read-only');
  t.regex(await files.img(`info ${IMAGE}`), /cleanly shut down: no/);
  t.true(files.read(IMAGE).equals(bytes));
  await opener.use(IMAGE, {}, () => undefined);
  assertSameBytes(await peer.read(files), model, 'after a writable open');
  t.is(headerGuid(files.read(IMAGE), 'data'), headerGuid(bytes, 'data'));
  files.file(IMAGE, bytes);
  await files.img(`check -r all ${IMAGE}`);
  assertSameBytes(await peer.read(files), model, 'after a repair');
});

test.serial("QEMU replays the engine's log", async (t) => {
  const { files, model, opener, table, bytes: before } = await setUp(t);
  const bytes = await opener.use(IMAGE, {}, async (disk) => {
    await disk.write(3 * MIB, model.fill(4, 3 * MIB).subarray(3 * MIB));
    await disk.flush();
    return files.read(IMAGE);
  });
  t.is(headerGuid(files.read(IMAGE), 'log'), NULL_GUID);
  t.not(headerGuid(bytes, 'data'), headerGuid(before, 'data'));
  files.file(IMAGE, bytes.fill(0, table, table + 32));
  await files.qemu(`check -r all ${IMAGE}`);
  assertSameBytes(await peer.read(files), model, 'what QEMU reads');
});

test.serial('a log is replayed from its tail, around the ring, up to its last whole entry', async (t) => {
  const { files, bytes, model, opener, table } = await setUp(t);
  const data = Buffer.from(bytes.subarray(table, table + 4 * KIB));
  const firstBlock = Number(data.readBigUInt64LE()) - 6;
  // The last block lies in room that the file has yet to gain.
  put64(data, 24, bytes.length + 6);
  const wipe = [{ offset: table, zeroes: 4 * KIB }];
  const tail = MIB - 4 * KIB;
  setLogGuid(bytes.fill(0, LOG, LOG + MIB).fill(0, table, table + 32), LOG_GUID);
  putLogEntry(bytes, tail - 4 * KIB, {
    sequence: 6,
    tail: tail - 4 * KIB,
    changes: [{ offset: firstBlock, zeroes: MIB }],
  });
  putLogEntry(bytes, tail, { sequence: 7, tail, changes: [...wipe, { offset: table, data }] });
  const changes = [{ offset: firstBlock, zeroes: 8 * KIB }];
  putLogEntry(bytes, 4 * KIB, { sequence: 8, tail, changes, fileBytes: bytes.length + MIB });
  putLogEntry(bytes, 8 * KIB, { sequence: 9, tail, changes: wipe });
  bytes[LOG + 9 * KIB] ^= 1;
  model.fill(0, 0, 8 * KIB);
  files.file(IMAGE, bytes);
  assertSameBytes(await opener.read(IMAGE), model, 'read-only');
  t.true(files.read(IMAGE).equals(bytes));
  await opener.use(IMAGE, {}, () => undefined);
  assertSameBytes(await peer.read(files), model, 'after a writable open');
});

test.serial('the room that a trimmed block keeps is not given to another', async (t) => {
  const { files, bytes, opener, table } = await setUp(t);
  bytes[table + 16] = 3;
  files.file(IMAGE, bytes);
  await opener.use(IMAGE, {}, (disk) => disk.write(3 * MIB, Buffer.alloc(512, 4)));
  t.is(files.read(IMAGE).readBigUInt64LE(table + 24), BigInt(bytes.length + 6));
});

for (const sectorBytes of [512, 4096]) {
  test.serial(
    `checkpoints with partly present blocks show the merged view: ${sectorBytes}-byte sectors`,
    async (t) => {
      const files = imageFolder(t);
      const random = seeded(sectorBytes);
      const model = random.bytes(4 * MIB);
      const options = `block_size=1M,logical_sector_size=${sectorBytes}`;
      files.file('source.raw', model);
      await files.img(`convert -O vhdx -o ${options} source.raw base.vhdx`);
      await files.img(`create -f vhdx -o ${options} blank 4M`);
      const add = (name, parent, paths, states) =>
        files.file(
          name,
          checkpoint(files.read('blank'), files.read(parent), paths, { model, random, states, sectorBytes }),
        );
      add('one.avhdx', 'base.vhdx', { relative_path: '.\\BASE.vhdx' }, [7, 0, 6, 7]);
      const moved = { relative_path: '..\\gone\\x.avhdx', absolute_win32_path: '\\\\?\\C:\\VMs\\One.avhdx' };
      add('two.avhdx', 'one.avhdx', moved, [7, 7, 7, 0]);
      assertSameBytes(
        await readWithLibvhdi(files, ['base.vhdx', 'one.avhdx', 'two.avhdx']),
        model,
        'libvhdi',
      );
      // libvhdi cannot judge this layer: it takes zero blocks from the parent, and wants GUIDs in lower case.
      const identities = {
        parent_linkage: `{${NULL_GUID}}`,
        parent_linkage2: `{${headerGuid(files.read('two.avhdx'), 'data').toUpperCase()}}`,
      };
      add(
        'three.avhdx',
        'two.avhdx',
        { ...identities, volume_path: '\\\\?\\Volume{1}\\two.avhdx' },
        [0, 2, 0, 0],
      );
      await files.img('convert three.avhdx merged.raw');
      t.true(files.read('merged.raw').equals(model));
      await (
        await imageOpener(t, files, 'vhdx')
      ).use('three.avhdx', { 'read-only': true }, async (disk) => {
        for (let turn = 0; turn < 200; turn++) {
          const [at, length] = [random.below(4 * MIB - 20_000), 1 + random.below(20_000)];
          assertSameBytes(await disk.read(at, length), model.subarray(at, at + length), 'a read', at);
        }
      });
    },
  );
}

test.serial('a missing, changed or wrong parent is named, and a checkpoint is not written to', async (t) => {
  const { files, blank, bytes, model, opener, table } = await setUp(t);
  mkdirSync(files.path('Snapshots'));
  const name = `Snapshots/${IMAGE}`;
  const paths = { relative_path: `..\\${IMAGE}` };
  const child = checkpoint(blank, bytes, paths, { model, random: seeded(1), states: [7, 0, 0, 0] });
  files.file(name, child);
  assertSameBytes(await opener.read(name), model, 'the chain');
  t.regex((await files.tryImg(`convert ${name} out.raw`)).stderr, /only detected.*--format vhdx/);
  await t.throwsAsync(opener.read(name, { 'read-only': false }), { message: /differencing.*--snapshot/ });
  files.file(name, Buffer.from(child).fill(0, table + 8 * 4096, table + 8 * 4097));
  await t.throwsAsync(opener.read(name), { message: /lacks the bitmap of sectors/ });
  files.file(name, child);
  await opener.use(IMAGE, {}, (disk) => disk.write(0, Buffer.alloc(1)));
  await t.throwsAsync(opener.read(name), { message: /disk.img is not the parent of .*or has changed since/ });
  rmSync(files.path(IMAGE));
  await t.throwsAsync(opener.read(name), {
    code: 'ENOENT',
    message: /names "\.\.\\\\disk.img".*no such file/,
  });
});

test.serial('a damaged image is refused with the cause, and is left as it was', async (t) => {
  const { files, bytes: good, model, opener, table, metadata, parameters } = await setUp(t);
  const withLog = (bytes, offset) => {
    setLogGuid(bytes, LOG_GUID);
    putLogEntry(bytes, 0, { sequence: 1, tail: 0, changes: [{ offset, zeroes: 4 * KIB }] });
    return bytes;
  };
  await opener.assertRefused(good, [
    [/not a vhdx image/, (bytes) => bytes.fill(0, 0, 8)],
    [/truncated inside its headers/, (bytes) => bytes.subarray(0, 100 * KIB)],
    [/neither of its headers/, (bytes) => HEADERS.forEach((at) => bytes[at + 99]++)],
    [/neither of its region tables/, (bytes) => REGION_TABLES.forEach((at) => bytes[at + 999]++)],
    [
      /needs the region/,
      (bytes) =>
        reseal(
          bytes
            .fill(1, REGION_TABLES[0] + 16, REGION_TABLES[0] + 17)
            .fill(1, REGION_TABLES[0] + 44, REGION_TABLES[0] + 45),
        ),
    ],
    [/needs the metadata item/, (bytes) => bytes[metadata + 32]++],
    [/block size/, (bytes) => bytes[parameters]++],
    [/truncated.*the data for offset 2097152/, (bytes) => bytes.subarray(0, -512)],
    [/overlaps the log/, (bytes) => put64(bytes, table, LOG + 6)],
    [/overlaps other data/, (bytes) => bytes.copy(bytes, table + 8, table, table + 8)],
    [/entry for offset 0 is not valid/, (bytes) => bytes[table]++],
    [/truncated: its log says/, (bytes) => withLog(bytes, table).subarray(0, -MIB)],
    [/log changes the headers/, (bytes) => withLog(bytes, HEADERS[0])],
  ]);
  for (const at of HEADERS) {
    files.file(
      IMAGE,
      Buffer.from(good)
        .fill(9, at, at + 9)
        .fill(9, REGION_TABLES[0], REGION_TABLES[0] + 9),
    );
    // QEMU's older header still has its last log in use, which does no harm.
    assertSameBytes(await opener.read(IMAGE), model, 'with one copy of each damaged');
  }
});

test.serial('any damage to the headers, the log and the tables gives data or a proper error', async (t) => {
  const files = imageFolder(t);
  await files.img('create -f vhdx -o block_size=1M blank 2M');
  const blank = files.read('blank');
  const { table, metadata, parameters } = placesIn(blank);
  const logged = Buffer.from(blank);
  setLogGuid(logged, LOG_GUID);
  putLogEntry(logged, 0, {
    sequence: 1,
    tail: 0,
    changes: [
      { offset: table, data: Buffer.alloc(4 * KIB) },
      { offset: table, zeroes: 4 * KIB },
    ],
  });
  const child = checkpoint(
    blank,
    blank,
    { relative_path: 'a' },
    { model: Buffer.alloc(2 * MIB), random: seeded(1), states: [7, 0] },
  );
  const regions = [
    [HEADERS[1], 80],
    [REGION_TABLES[0], 80],
    [metadata, 224],
    [parameters, 40],
    [table, 16],
  ];
  const samples = [
    { bytes: logged, regions: [...regions, [LOG, 128], [LOG, 128]], reseal },
    { bytes: child, regions: [...regions, [metadata + 128 * KIB, 60], [table + 8 * 4096, 8]], reseal },
  ];
  await assertSurvivesDamage(t, 'vhdx', samples, { runs: 80, options: { 'auto-read-only': true } });
});
