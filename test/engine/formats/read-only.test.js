import test from 'ava';
import { IoBuffer } from '../../../dist/engine/aio/buffer.js';
import { loadDriver } from '../../../dist/engine/block/drivers.js';
import { assertSurvivesDamage } from '../../helpers/format-damage.js';
import { imageFolder } from '../../helpers/images.js';
import { localThread } from '../../helpers/local-thread.js';
import { assertSameBytes, seeded } from '../../helpers/model.js';
import { run } from '../../helpers/process.js';
import { openOnThreeThreads } from '../../helpers/qcow2.js';
import { makeBochs, makeCloop, makeDmg } from '../../helpers/read-only-images.js';
import { RecordingFile } from '../../helpers/recording-file.js';
import { KIB } from '../../helpers/scratch.js';

const DISK = Buffer.from(
  seeded(1)
    .bytes(192 * KIB)
    .toString('hex'),
)
  .fill(0, 60 * KIB, 200 * KIB)
  .fill(0, 1024, 2048);

const SAMPLES = {
  cloop: [makeCloop(DISK, 64 * KIB), makeCloop(DISK, 1536)],
  bochs: [makeBochs(DISK, 4 * KIB, 2), makeBochs(DISK, 64 * KIB, 1)],
  dmg: [
    // QEMU 7.2 looks for its bzip2 module under a wrong name, so 7-Zip is the judge.
    { ...makeDmg(DISK, ['zlib', 'bzip2', 'raw']), isBeyondQemu: true },
    makeDmg(DISK, ['raw', 'zlib'], { hasXml: false }),
    makeDmg(DISK, ['zlib']),
  ],
};

for (const [driver, samples] of Object.entries(SAMPLES)) {
  test.serial(`${driver} is detected, and reads as in QEMU or 7-Zip from every thread`, async (t) => {
    const files = imageFolder(t);
    for (const { bytes, isBeyondQemu } of samples) {
      const filename = files.file('image', bytes);
      if (isBeyondQemu) {
        await run('7z', ['x', '-y', '-tdmg', 'image'], { cwd: files.folder });
        t.true(Buffer.concat([files.read('0'), files.read('1')]).equals(DISK));
      } else {
        await files.qemu(`convert -f ${driver} image by-qemu`);
        t.true(files.read('by-qemu').equals(DISK));
      }
      const { engine, disks } = await openOnThreeThreads(t, {
        'node-name': 'disk',
        driver,
        file: { driver: 'file', filename },
      });
      const random = seeded(2);
      const reads = Array.from({ length: 90 }, async (_, index) => {
        const offset = random.below(DISK.length);
        const expected = DISK.subarray(offset, offset + 1 + random.below(100_000));
        assertSameBytes(await disks[index % 3].read(offset, expected.length), expected, driver, offset);
      });
      await Promise.all(reads);
      t.false(disks[0].writable);
      await engine.close();
    }
    await files.img('convert image by-engine');
    t.true(files.read('by-engine').equals(DISK));
    t.like(JSON.parse(await files.img('info --output=json image')), {
      format: driver,
      'virtual-size': DISK.length,
    });
  });

  test.serial(`damage to ${driver} gives an error or data`, (t) =>
    assertSurvivesDamage(t, driver, samples, { runs: 150 }),
  );
}

test.serial('a refusal names its cause', async (t) => {
  const { openNode } = localThread(t);
  const [[cloop], [bochs], [dmg, forkDmg]] = Object.values(SAMPLES).map((list) =>
    list.map(({ bytes }) => bytes),
  );
  const patched = (bytes, offset, text) =>
    Buffer.from(bytes).fill(text, offset, offset + text.length, 'latin1');
  const cases = [
    ['cloop', cloop.subarray(0, -1), /truncated/],
    ['cloop', patched(cloop, 128, '\x7f'), /block size/],
    ['cloop', patched(cloop, 1000, 'damage'), /compressed data for offset 0 is damaged/],
    ['bochs', bochs.subarray(0, 9000), /truncated/],
    ['bochs', bochs.subarray(0, -1), /truncated/],
    ['bochs', patched(bochs, 48, 'Undoable'), /"Redolog Undoable"/],
    ['dmg', dmg.subarray(0, -1), /no trailer/],
    ['dmg', makeDmg(DISK, ['lzfse']).bytes, /compressed with LZFSE/],
    ['dmg', patched(dmg, 100, 'damage'), /compressed data for offset 0 is damaged/],
    ['dmg', patched(dmg, 2000, 'damage'), /compressed data for offset 1536 is damaged/],
    ['dmg', patched(forkDmg, forkDmg.indexOf('mish'), 'lost'), /leave a gap at offset 0/],
    ['dmg', patched(forkDmg, forkDmg.lastIndexOf('mish'), 'lost'), /no chunks from offset 196608 on/],
  ];
  for (const [driver, bytes, message] of cases) {
    const file = await openNode(new RecordingFile(bytes, { pick: () => 0 }));
    const opening = openNode(await loadDriver(driver), {}, { file });
    await t.throwsAsync(
      opening.then((node) => node.read(0, IoBuffer.allocate(node.size))),
      { message },
    );
  }
});
