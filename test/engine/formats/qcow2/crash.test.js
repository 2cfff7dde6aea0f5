import { readFileSync, writeFileSync } from 'node:fs';
import { open } from 'node:fs/promises';
import test from 'ava';
import { qcow2 } from '../../../../dist/engine/formats/qcow2/open.js';
import { fuseExport, startDaemon, testOnBothTransports } from '../../../helpers/engine.js';
import { localThread } from '../../../helpers/local-thread.js';
import { seeded } from '../../../helpers/model.js';
import { FailingFile, History, stamped, work } from '../../../helpers/power-cuts.js';
import { eventually, run } from '../../../helpers/process.js';
import { checkWithQemu, openOnThreeThreads, qcow2Node, readWithQemu } from '../../../helpers/qcow2.js';
import { RecordingFile } from '../../../helpers/recording-file.js';
import { MIB, scratch } from '../../../helpers/scratch.js';

const tinyCaches = { 'l2-cache-size': 0, 'refcount-cache-size': 0 };
const variants = {
  'tables that grow and move': {
    creation: 'cluster_size=512,refcount_bits=64',
    finalSize: 4 * MIB,
    options: tinyCaches,
  },
  'version 2': { creation: 'compat=0.10,cluster_size=4k' },
  'a backing file': { creation: 'cluster_size=8k', backed: true },
  'extended L2 entries over a backing file': { creation: 'extended_l2=on,cluster_size=16k', backed: true },
  'an internal snapshot': { creation: 'cluster_size=1k', filled: [], options: tinyCaches },
  'compressed clusters with 2-bit refcounts': { creation: 'cluster_size=4k,refcount_bits=2', filled: ['-c'] },
};

const runs = [
  { title: 'power failures', cuts: 90, failurePercent: 0 },
  { title: 'power failures amid failing requests', cuts: 12, failurePercent: 3 },
].flatMap((run) => Object.entries(variants).map(([name, variant]) => ({ name, ...run, ...variant })));

for (const [seed, { name, title, cuts, failurePercent, ...variant }] of runs.entries()) {
  const { creation, finalSize = MIB, options, backed, filled } = variant;
  test.serial(`${cuts} ${title} leave at worst leaks, and all flushed data: ${name}`, async (t) => {
    const files = scratch(t);
    const [image, old] = [files.path('disk.qcow2'), stamped(7, MIB / 2)];
    const base = files.file('base.raw', old);
    if (filled) await run('qemu-img', ['convert', ...filled, '-O', 'qcow2', '-o', creation, base, image]);
    else
      await run('qemu-img', [
        'create',
        '-f',
        'qcow2',
        '-o',
        creation,
        ...(backed ? ['-b', base, '-F', 'raw'] : []),
        image,
        old.length,
      ]);
    if (name.includes('snapshot')) await run('qemu-img', ['snapshot', '-c', 'kept', image]);

    const random = seeded(seed);
    const history = new History(await readWithQemu(image));
    const { buffers, openNode } = localThread(t);
    const file = new FailingFile(readFileSync(image), random);
    const children = {
      file: await openNode(file),
      ...(backed && { backing: await openNode(new RecordingFile(old, random)) }),
    };
    const node = await openNode(qcow2, options, children);
    file.failurePercent = failurePercent;
    await work({ node, file, buffers, history, random, finalSize, operations: 400 });
    file.failurePercent = 0;
    history.flushes.push({ begun: ++file.clock, finished: Infinity });
    await node.driver.close();
    history.flushes.at(-1).finished = ++file.clock;
    writeFileSync(image, file.bytes);
    t.regex(await checkWithQemu(image), failurePercent === 0 ? /^clean$/ : /^(clean|leaks)$/);
    t.is(history.judge(await readWithQemu(image), file.clock), undefined);

    for (let cut = 0; cut < cuts; cut++) {
      // Most fall just before a flush ends, when the most writes are at stake.
      const time = cut % 3 === 0 ? random.below(file.clock) : random.pick(file.flushes).finished - 1;
      const remains = file.crashAt(time, random);
      writeFileSync(image, remains);
      const [verdict, disk] = await Promise.all([checkWithQemu(image), readWithQemu(image)]);
      t.regex(verdict, /^(clean|leaks)$/, `cut ${cut}`);
      t.is(history.judge(disk, time), undefined, `cut ${cut}`);
      if (cut % 10 === 0 && name.includes('snapshot'))
        t.true((await readWithQemu(image, '-l', 'kept')).subarray(0, old.length).equals(old));
      const reopened = await openNode(qcow2, options, {
        ...children,
        file: await openNode(new RecordingFile(remains, random)),
      });
      await reopened.driver.close();
    }
  });
}

testOnBothTransports(
  'kill -9 under load loses no flushed write, and the image takes more afterwards',
  async (t, transport) => {
    const files = scratch(t);
    const [image, mountpoint] = [files.path('disk.qcow2'), files.file('disk.raw')];
    await run('qemu-img', ['create', '-f', 'qcow2', '-o', 'cluster_size=4k', image, '64M']);
    const random = seeded(1);
    const flushed = new Map();
    let next = 0;
    for (let round = 0; round < 3; round++) {
      const daemon = await startDaemon(t, {
        blockdevs: [qcow2Node(image)],
        exports: [fuseExport(mountpoint, transport)],
      });
      const file = await open(mountpoint, 'r+');
      const clients = Array.from({ length: 4 }, async () => {
        for (;;) {
          const [offset, data] = [((next++ * 7919) % 6000) * 11_000, random.bytes(11_000)];
          flushed.delete(offset);
          await file.write(data, 0, data.length, offset);
          if (random.below(4) > 0) continue;
          await file.sync();
          flushed.set(offset, data);
        }
      });
      const ended = Promise.allSettled(clients);
      await eventually(() => flushed.size > 30 * (round + 1));
      await daemon.stop('SIGKILL');
      await ended;
      await file.close().catch(() => undefined);
      t.regex(await checkWithQemu(image), /^(clean|leaks)$/);
    }
    const disk = await readWithQemu(image);
    t.true([...flushed].every(([offset, data]) => disk.subarray(offset, offset + data.length).equals(data)));
    t.true(
      (await (await openOnThreeThreads(t, qcow2Node(image))).disks[1].read(0, disk.length)).equals(disk),
    );
  },
);
