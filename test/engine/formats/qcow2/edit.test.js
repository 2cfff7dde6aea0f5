// Power cuts in the middle of changes to an image's snapshots, bitmaps and backing name.
import test from 'ava';
import fc from 'fast-check';
import { EngineError } from '../../../../dist/config/errors.js';
import { DirtyBits } from '../../../../dist/engine/block/bitmaps/dirty-bits.js';
import { readBitmapDirectory } from '../../../../dist/engine/formats/qcow2/bitmap-directory.js';
import { readHeader } from '../../../../dist/engine/formats/qcow2/header.js';
import { backingFormatOf } from '../../../../dist/engine/formats/qcow2/links.js';
import { qcow2 } from '../../../../dist/engine/formats/qcow2/open.js';
import { imageFolder, memoryFile } from '../../../helpers/images.js';
import { localThread } from '../../../helpers/local-thread.js';
import { seeded } from '../../../helpers/model.js';
import { checkWithQemu, readWithQemu } from '../../../helpers/qcow2.js';
import { RecordingFile } from '../../../helpers/recording-file.js';
import { KIB } from '../../../helpers/scratch.js';

const SIZE = 256 * KIB;

async function setUp(t, ...preparations) {
  const box = imageFolder(t);
  await box.qemu(`create -f qcow2 -o cluster_size=4k a.qcow2 ${SIZE}`);
  for (const line of preparations) await box.qemu(line);
  await box.io('a.qcow2', 'write -P 1 0 32k');
  const { buffers, openNode } = localThread(t);
  const random = seeded(1);
  async function open(bytes, options) {
    const file = new RecordingFile(bytes, random);
    const node = await openNode(qcow2, options, { file: await openNode(file) });
    return { file, node, editor: await node.driver.editing.editor() };
  }
  const opened = await open(box.read('a.qcow2'));
  const fill = (value) =>
    buffers.borrow(32 * KIB, (buffer) => {
      buffer.bytes().fill(value);
      return opened.node.write(0, buffer);
    });
  /** The file after a cut during each flush, when the most is in doubt. */
  function* crashes(tries) {
    for (const { begun } of opened.file.flushes)
      for (let index = 0; index < tries; index++) yield [opened.file.crashAt(begun, random), begun];
  }
  return { ...opened, box, open, fill, crashes };
}

test.serial(
  'a power cut leaves an internal snapshot whole or absent, and no cluster undercounted',
  async (t) => {
    const { box, file, node, editor, fill, crashes } = await setUp(t);
    const id = await editor.createSnapshot('a');
    const createdAt = file.clock;
    await fill(2);
    await node.flush();
    const deletedFrom = file.clock;
    await editor.deleteSnapshot(id);
    await fill(3);
    await node.driver.close();
    for (const [bytes, time] of crashes(2)) {
      const image = box.file('crashed.qcow2', bytes);
      const verdict = await checkWithQemu(image);
      // The flags and the refcounts lie in different clusters, so no order keeps them in step.
      t.notRegex(verdict.replaceAll(/^ERROR OFLAG_COPIED.*/gm, ''), /ERROR/);
      const { snapshotCount } = await readHeader(memoryFile(bytes));
      if (time > createdAt && time <= deletedFrom) t.is(snapshotCount, 1);
      if (snapshotCount === 0) continue;
      t.regex(verdict, /^(clean|leaks)$/);
      t.true((await readWithQemu(image, '-l', 'a')).equals(Buffer.alloc(SIZE).fill(1, 0, 32 * KIB)));
    }
  },
);

test.serial('after a power cut, a bitmap is either marked in use or complete', async (t) => {
  const { box, file, node, editor, open, fill, crashes } = await setUp(t, 'bitmap --add -g 4k a.qcow2 old');
  const bits = DirtyBits.create(4 * KIB);
  await editor.loadBitmap('old', bits.memory);
  const writtenFrom = file.clock;
  await fill(2);
  bits.set(SIZE - 1, 1);
  await editor.addBitmap('new', 4 * KIB);
  await editor.addBitmap('gone', 512);
  await editor.removeBitmap('gone');
  await editor.storeBitmaps(new Map(['old', 'new'].map((name) => [name, bits.memory])));
  await node.driver.close();
  const outcomes = new Set();
  for (const [bytes, time] of crashes(2)) {
    t.regex(await checkWithQemu(box.file('crashed.qcow2', bytes)), /^(clean|leaks)$/);
    const after = await open(bytes, { 'read-only': true });
    for (const { name, inconsistent } of after.editor.listBitmaps()) {
      outcomes.add(inconsistent);
      if (inconsistent) continue;
      const loaded = DirtyBits.create(4 * KIB);
      await after.editor.loadBitmap(name, loaded.memory);
      t.is(loaded.count(SIZE), time <= writtenFrom ? 32 * KIB : 36 * KIB);
    }
    await after.node.driver.close();
  }
  t.is(outcomes.size, 2);
});

test.serial('a power cut leaves the old backing name or the new one, each with its format', async (t) => {
  const { box, file, node, editor, crashes } = await setUp(t, 'bitmap --add a.qcow2 b');
  const links = [
    ['a'.repeat(1000), 'raw'],
    ['b'.repeat(700), 'qcow2'],
    ['c'.repeat(600), 'vmdk'],
    ['short', 'raw'],
    [undefined, undefined],
    ['d'.repeat(500), 'qcow2'],
  ];
  for (const link of links) await editor.setBackingName(...link);
  await node.driver.close();
  for (const [bytes] of crashes(8)) {
    const header = await readHeader(memoryFile(bytes));
    t.true(links.some(([name, format]) => header.backingName === name && backingFormatOf(header) === format));
  }
  box.file('a.qcow2', file.bytes);
  t.is(JSON.parse(await box.qemu('info --output=json a.qcow2'))['backing-filename'], links.at(-1)[0]);
});

test.serial('a damaged bitmap directory or table is read, or refused with a reason', async (t) => {
  const { box, node, open } = await setUp(t, 'bitmap --add -g 512 a.qcow2 b');
  await node.driver.close();
  const whole = memoryFile(box.read('a.qcow2'));
  const { offset, length, bitmaps } = await readBitmapDirectory(whole, await readHeader(whole));
  const within = (min, count) => fc.integer({ min, max: min + count - 1 });
  const place = fc.oneof(within(offset, length), within(bitmaps[0].tableOffset, 8));
  async function use(bytes, options) {
    const { node, editor } = await open(bytes, options);
    try {
      for (const { name, granularityBytes, inconsistent } of editor.listBitmaps()) {
        if (!inconsistent) await editor.loadBitmap(name, DirtyBits.create(granularityBytes).memory);
        await editor.removeBitmap(name);
      }
    } finally {
      await node.driver.close();
    }
  }
  const property = fc.asyncProperty(place, within(0, 256), fc.boolean(), async (at, value, readOnly) => {
    const bytes = Buffer.from(whole.bytes).fill(value, at, at + 1);
    const error = await use(bytes, { 'read-only': readOnly }).catch((caught) => caught);
    t.true(error === undefined || error instanceof EngineError, error?.stack);
  });
  await fc.assert(property, { seed: 1, numRuns: 100 });
});
