// Failures and power cuts at single moments, which random runs seldom meet.
import { readFileSync, writeFileSync } from 'node:fs';
import { setImmediate } from 'node:timers/promises';
import test from 'ava';
import { EngineError } from '../../../../dist/config/errors.js';
import { qcow2 } from '../../../../dist/engine/formats/qcow2/open.js';
import { localThread } from '../../../helpers/local-thread.js';
import { seeded } from '../../../helpers/model.js';
import { run } from '../../../helpers/process.js';
import { checkWithQemu, qemuIo, readWithQemu } from '../../../helpers/qcow2.js';
import { RecordingFile } from '../../../helpers/recording-file.js';
import { KIB, MIB, scratch } from '../../../helpers/scratch.js';

const SECTOR = 512;
const SOUND = /^(clean|leaks)$/;
/** A refcount block covers 32 KiB of the file, and a sector of the refcount table 2 MiB. */
const SMALL_BLOCKS = 'cluster_size=512,refcount_bits=64';

/** `commands` go to qemu-io first. */
async function openImage(t, creation, size, ...commands) {
  const image = scratch(t).path('disk.qcow2');
  await run('qemu-img', ['create', '-f', 'qcow2', '-o', creation, image, size]);
  if (commands.length > 0) await qemuIo(image, ...commands);
  const { buffers, openNode } = localThread(t);
  const file = new RecordingFile(readFileSync(image), seeded(0));
  const node = await openNode(qcow2, {}, { file: await openNode(file) });
  const write = (offset, length, byte) =>
    buffers.borrow(length, (buffer) => {
      buffer.bytes().fill(byte);
      return node.write(offset, buffer);
    });
  const save = (bytes = file.bytes) => (writeFileSync(image, bytes), image);
  const read = (offset, length) =>
    buffers.borrow(length, (buffer) => node.read(offset, buffer).then(() => Buffer.from(buffer.bytes())));
  return { file, node, read, write, save };
}

/**
 * What a power failure just before each flush from `firstFlush` on could leave: of the writes that it was to cover,
 * only the lowest sector, only the highest, or all but the lowest write.
 */
function* harshCuts(file, firstFlush) {
  const noLuck = { pick: () => 0, below: () => 1 };
  for (const [index, { begun }] of [...file.flushes.entries()].slice(firstFlush)) {
    const writes = file.changes
      .filter(({ data, finished }) => data && finished > file.flushes[index - 1].begun && finished < begun)
      .sort((a, b) => a.offset - b.offset);
    if (writes.length === 0) continue;
    const [lowest, highest] = [writes[0], writes.at(-1)];
    const skip = Math.max(0, highest.data.length - SECTOR);
    for (const survivors of [
      [{ offset: lowest.offset, data: lowest.data.subarray(0, SECTOR) }],
      [{ offset: highest.offset + skip, data: highest.data.subarray(skip) }],
      writes.slice(1),
    ]) {
      const bytes = Buffer.concat([file.crashAt(begun, noLuck)], file.bytes.length);
      for (const { offset, data } of survivors) data.copy(bytes, offset);
      yield bytes;
    }
  }
}

/** It reaches the file all the same. */
function failNextWrite(file) {
  file.write = async (offset, buffer) => {
    delete file.write;
    await file.write(offset, buffer);
    throw new EngineError('EIO', 'injected');
  };
}

test('room that a failed allocation wrote to is not taken for zeroes', async (t) => {
  const { file, node, write, save } = await openImage(t, 'cluster_size=1k,refcount_bits=64', MIB);
  await write(0, 64 * KIB, 1);
  // The next thing to be written is a refcount block.
  failNextWrite(file);
  await t.throwsAsync(write(64 * KIB, 64 * KIB, 2), { message: 'injected' });
  await write(64 * KIB + SECTOR, SECTOR, 3);
  await node.driver.close();
  const disk = await readWithQemu(save());
  t.true(disk.subarray(64 * KIB, 64 * KIB + SECTOR).equals(Buffer.alloc(SECTOR)));
});

test('a full host does not cut off what was written to the last cluster meanwhile', async (t) => {
  const { file, node, write, save } = await openImage(t, 'extended_l2=on', MIB, 'write 0 2k');
  file.reserve = async () => {
    file.reserve = () => Promise.reject(new EngineError('ENOSPC', 'full'));
    // It needs no new cluster, so it does not wait for the allocation.
    await write(8 * KIB, 2 * KIB, 5);
    await file.reserve();
  };
  await t.throwsAsync(write(512 * KIB, 2 * KIB, 6), { code: 'ENOSPC' });
  await node.driver.close();
  t.true((await readWithQemu(save())).subarray(8 * KIB, 10 * KIB).equals(Buffer.alloc(2 * KIB, 5)));
});

test('a refcount block is never on record before the block that counts it', async (t) => {
  const { file, node, write, save } = await openImage(t, SMALL_BLOCKS, 8 * MIB);
  // By now the table has moved to a place with room for 8 MiB.
  await write(0, 5 * MIB, 1);
  await node.flush();
  const firstFlush = file.flushes.length;
  await write(5 * MIB, MIB, 2);
  await node.flush();
  for (const bytes of harshCuts(file, firstFlush + 1)) t.regex(await checkWithQemu(save(bytes)), SOUND);
  await node.driver.close();
});

test('a refcount table that has moved is on record before the tables that rely on it', async (t) => {
  const { file, node, write, save } = await openImage(t, SMALL_BLOCKS, 4 * MIB);
  await write(0, 1900 * KIB, 1);
  await node.flush();
  const firstFlush = file.flushes.length;
  await write(1900 * KIB, 200 * KIB, 2);
  await node.flush();
  for (const bytes of harshCuts(file, firstFlush)) t.regex(await checkWithQemu(save(bytes)), SOUND);
  await node.driver.close();
});

test('a cluster is freed only once the pointer to it is gone from the disk', async (t) => {
  const { file, node, save } = await openImage(t, 'cluster_size=4k', MIB, 'write 0 8k');
  await node.discard(4 * KIB, 4 * KIB);
  // A second discard misses the flush by a moment.
  file.flush = async () => {
    delete file.flush;
    await file.flush();
    await node.discard(0, 4 * KIB);
  };
  await node.flush();
  await node.flush();
  await node.driver.close();
  for (const { finished } of file.flushes)
    t.regex(await checkWithQemu(save(file.crashAt(finished, seeded(0)))), SOUND);
});

test('a size that reached the header despite an error is put right by the next flush', async (t) => {
  const { file, node, write, save } = await openImage(t, 'cluster_size=4k', MIB);
  failNextWrite(file);
  await t.throwsAsync(node.truncate(0), { message: 'injected' });
  await node.truncate(MIB);
  await write(0, MIB, 1);
  await node.driver.close();
  t.true((await readWithQemu(save())).equals(Buffer.alloc(MIB, 1)));
});

test('a power failure while the disk shrinks leaves no holes in it', async (t) => {
  const { file, node, save } = await openImage(t, 'cluster_size=4k', 64 * KIB, 'write -P 1 0 64k');
  await node.truncate(32 * KIB);
  await node.driver.close();
  for (const { finished } of file.flushes)
    t.false((await readWithQemu(save(file.crashAt(finished, seeded(0))))).includes(0));
});

test('a disk that grows shows its new size only once the old tail is gone', async (t) => {
  const { file, node, save } = await openImage(t, 'cluster_size=4k', 64 * KIB, 'write -P 1 0 64k');
  await node.truncate(32 * KIB);
  const firstFlush = file.flushes.length;
  await node.truncate(64 * KIB);
  await node.flush();
  for (const bytes of harshCuts(file, firstFlush))
    t.false((await readWithQemu(save(bytes))).includes(1, 32 * KIB));
  await node.driver.close();
});

test('an external data file is flushed before the tables that lead into it are written', async (t) => {
  const files = scratch(t);
  const [image, raw] = [files.path('disk.qcow2'), files.path('data.raw')];
  await run('qemu-img', ['create', '-f', 'qcow2', '-o', `data_file=${raw}`, image, MIB]);
  const { buffers, openNode } = localThread(t);
  const [file, data] = [image, raw].map((path) => new RecordingFile(readFileSync(path), seeded(0)));
  const node = await openNode(qcow2, {}, { file: await openNode(file), 'data-file': await openNode(data) });
  await buffers.borrow(SECTOR, (buffer) => node.write(0, buffer));
  file.write = (offset, buffer) => {
    t.true(data.flushes.some(({ finished }) => finished < Infinity));
    return RecordingFile.prototype.write.call(file, offset, buffer);
  };
  await node.driver.close();
});

test('a freed cluster is not reused while a read of it is in flight', async (t) => {
  const { file, node, write, read } = await openImage(t, 'cluster_size=4k', MIB, 'write -P 1 0 4k');
  await read(0, SECTOR);
  let resume;
  file.read = async (offset, buffer) => {
    delete file.read;
    await new Promise((resolve) => (resume = resolve));
    await file.read(offset, buffer);
  };
  const reading = read(0, SECTOR);
  await node.discard(0, 4 * KIB);
  const flushing = node.flush();
  for (let turn = 0; turn < 200; turn++) await setImmediate();
  await write(4 * KIB, 4 * KIB, 2);
  resume();
  t.deepEqual(await reading, Buffer.alloc(SECTOR, 1));
  await flushing;
  await node.driver.close();
});

test('zeroing up to the end spares what is written beyond it while the disk grows', async (t) => {
  const size = 4 * MIB + SECTOR;
  const { file, node, write, read } = await openImage(t, 'cluster_size=4k', size, 'write 0 4k');
  await write(4 * MIB, SECTOR, 1);
  // The zeroing starts by reading the first L2 table, with no lock held.
  file.read = async (offset, buffer) => {
    delete file.read;
    await file.read(offset, buffer);
    await node.grow(5 * MIB);
    await write(size, SECTOR, 2);
  };
  await node.writeZeroes(SECTOR, size - SECTOR, { mayUnmap: true });
  t.deepEqual(await read(size, SECTOR), Buffer.alloc(SECTOR, 2));
  await node.driver.close();
});
