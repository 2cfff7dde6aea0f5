import { mkdirSync, readFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { serveImage, testOnBothTransports } from '../helpers/engine.js';
import { verifyWithFio } from '../helpers/fio.js';
import { run } from '../helpers/process.js';
import { MIB } from '../helpers/scratch.js';

const TREE = fileURLToPath(new URL('../../node_modules/zod/', import.meta.url));

const loads = {
  'small requests': { bsrange: '4k-4k', io_size: '8m' },
  'unaligned requests': {
    bsrange: '700-70000',
    bs_unaligned: 1,
    direct: 0,
    ioengine: 'psync',
    io_size: '8m',
  },
  'requests off the sector grid, many at once': { bsrange: '1000-1000', io_size: '1m' },
  'large requests': { bsrange: '512k-4m' },
  // fio's mmap engine mixes up the regions of several jobs.
  'a memory mapping': { ioengine: 'mmap', direct: 0, io_size: '8m', numjobs: 1 },
};

for (const direct of [false, true]) {
  testOnBothTransports(
    `fio verifies every kind of load with cache.direct=${direct}`,
    async (t, transport) => {
      const { image, mountpoint } = await serveImage(t, 64 * MIB, transport, { cache: { direct } });
      for (const [name, options] of Object.entries(loads)) {
        await t.notThrowsAsync(verifyWithFio(mountpoint, 64 * MIB, options), name);
      }
      await run('cmp', [image, mountpoint]);
    },
  );
}

testOnBothTransports('fio verifies large writes with a queue depth of one', async (t, transport) => {
  const { mountpoint } = await serveImage(t, 32 * MIB, { ...transport, 'queue-depth': 1 });
  await t.notThrowsAsync(verifyWithFio(mountpoint, 32 * MIB));
});

testOnBothTransports(
  'an ext4 file system on the export holds a tree and checks clean',
  async (t, transport) => {
    const { files, engine, image, mountpoint } = await serveImage(t, 128 * MIB, transport, {
      discard: 'unmap',
    });
    const root = files.path('root');
    mkdirSync(root);
    await run('mkfs.ext4', ['-q', mountpoint]);
    await run('mount', ['-o', 'loop,discard', mountpoint, root]);
    await run('cp', ['-r', TREE, `${root}/tree`]);
    await run('umount', [root]);
    await run('fsck.ext4', ['-fn', mountpoint]);
    await engine.close();
    await run('fsck.ext4', ['-fn', image]);
    await run('mount', ['-o', 'loop,ro', image, root]);
    t.is(await run('diff', ['-r', TREE, `${root}/tree`]), '');
  },
);

for (const flags of [[], ['-t', 'none'], ['-n', '-W']]) {
  testOnBothTransports(
    `qemu-img convert ${flags.join(' ')} onto the export gives an identical image`,
    async (t, transport) => {
      const { files, engine, image, mountpoint } = await serveImage(t, Buffer.alloc(32 * MIB, 9), transport, {
        discard: 'unmap',
      });
      const source = files.path('source.qcow2');
      await run('qemu-img', ['create', '-f', 'qcow2', source, '32M']);
      await run('qemu-io', [
        '-c',
        'write -P 1 0 5M',
        '-c',
        'write -P 2 9001k 3333k',
        '-c',
        'write -P 3 31M 1M',
        source,
      ]);
      await run('qemu-img', ['convert', ...flags, '-O', 'raw', source, mountpoint]);
      t.regex(await run('qemu-img', ['compare', '-F', 'raw', source, mountpoint]), /identical/);
      await engine.close();
      t.regex(await run('qemu-img', ['compare', '-F', 'raw', source, image]), /identical/);
      t.is(readFileSync(image).length, 32 * MIB);
    },
  );
}
