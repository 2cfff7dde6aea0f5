import { constants, readFileSync, statSync } from 'node:fs';
import * as fs from 'node:fs/promises';
import { join } from 'node:path';
import {
  fuseExport,
  rawNode,
  serveImage,
  startEngine,
  testOnBothTransports,
} from '../../../helpers/engine.js';
import { seeded } from '../../../helpers/model.js';
import { attempt, python, run } from '../../../helpers/process.js';
import { flushCount, GIB, KIB, loopDevice, MIB, scratch } from '../../../helpers/scratch.js';
import { asNobody, NOBODY } from '../../../helpers/wrappers.js';

async function openFile(t, path, flags = 'r+') {
  const file = await fs.open(path, flags);
  t.teardown(() => file.close().catch(() => undefined));
  return file;
}

testOnBothTransports(
  'writes of every size around the slot and request limits arrive whole',
  async (t, transport) => {
    const { image, mountpoint } = await serveImage(t, 4 * MIB, transport);
    const file = await openFile(t, mountpoint);
    for (const length of [1, 4095, 4096, 4097, 8192, 8193, 65 * KIB, MIB - 1, MIB, MIB + 1, 3 * MIB]) {
      const data = seeded(length).bytes(length);
      await file.write(data, 0, length, 333);
      t.true(
        readFileSync(image)
          .subarray(333, 333 + length)
          .equals(data),
        `${length} bytes in the image`,
      );
      t.true(
        (await file.read(Buffer.alloc(length), 0, length, 333)).buffer.equals(data),
        `${length} bytes read back`,
      );
    }
  },
);

testOnBothTransports(
  'reads and writes are short at the end, and a write beyond it has no space',
  async (t, transport) => {
    const { image, mountpoint } = await serveImage(t, 1000, transport);
    const file = await openFile(t, mountpoint);
    t.is((await file.write(Buffer.alloc(100, 1), 0, 100, 950)).bytesWritten, 50);
    await t.throwsAsync(file.write(Buffer.alloc(1), 0, 1, 1000), { code: 'ENOSPC' });
    t.is((await file.read(Buffer.alloc(100), 0, 100, 950)).bytesRead, 50);
    t.is((await file.read(Buffer.alloc(100), 0, 100, 5000)).bytesRead, 0);
    t.is(statSync(image).size, 1000);
  },
);

testOnBothTransports(
  'writes past the end grow a growable export, also when they race',
  async (t, transport) => {
    const { image, mountpoint } = await serveImage(
      t,
      0,
      { ...transport, growable: true },
      { cache: { direct: true } },
    );
    const file = await openFile(t, mountpoint);
    const data = seeded(1).bytes(100 * 777);
    await Promise.all(
      Array.from({ length: 100 }, (_, index) => file.write(data, index * 777, 777, index * 777)),
    );
    t.is((await file.stat()).size, data.length);
    t.true(readFileSync(image).equals(data));
  },
);

for (const growable of [false, true]) {
  testOnBothTransports(
    `O_TRUNC ${growable ? 'truncates' : 'keeps the size'} with growable=${growable}`,
    async (t, transport) => {
      const { files, image, mountpoint } = await serveImage(t, Buffer.from('0123456789'), {
        ...transport,
        growable,
      });
      await run('dd', [`if=${files.file('small', 'abc')}`, `of=${mountpoint}`]);
      t.is(await run('cat', [mountpoint]), growable ? 'abc' : 'abc3456789');
      await run('cp', [files.file('other', 'ABCDE'), mountpoint]);
      t.is(readFileSync(image, 'utf8'), growable ? 'ABCDE' : 'ABCDE56789');
    },
  );
}

testOnBothTransports(
  'truncate resizes the image, and stat shows what it really takes',
  async (t, transport) => {
    const { image, mountpoint } = await serveImage(t, Buffer.alloc(MIB, 1), transport);
    await fs.truncate(mountpoint, 5 * GIB);
    t.like(await fs.stat(mountpoint), { size: 5 * GIB, blocks: statSync(image).blocks });
    t.like(await fs.statfs(mountpoint), { bsize: 4096, blocks: (5 * GIB) / 4096 });
    await fs.truncate(mountpoint, 100);
    t.is(statSync(image).size, 100);
  },
);

testOnBothTransports('the time of the file can be set, and moves only with writes', async (t, transport) => {
  const { mountpoint } = await serveImage(t, MIB, transport);
  await fs.utimes(mountpoint, 1000, 1000);
  await fs.readFile(mountpoint);
  t.is((await fs.stat(mountpoint)).mtimeMs, 1e6);
  await (await openFile(t, mountpoint)).write('x');
  t.true((await fs.stat(mountpoint)).mtimeMs > 1e6);
});

testOnBothTransports('mode and owner decide who else may read, with allow-other', async (t, transport) => {
  const { mountpoint } = await serveImage(t, Buffer.from('secret'), transport);
  const readAsNobody = async () =>
    (await attempt(asNobody[0], [...asNobody.slice(1), 'cat', mountpoint])).stdout;
  t.is(await readAsNobody(), '');
  await fs.chmod(mountpoint, 0o604);
  t.is(await readAsNobody(), 'secret');
  await fs.chmod(mountpoint, 0o600);
  await fs.chown(mountpoint, NOBODY, 7);
  t.like(await fs.stat(mountpoint), { uid: NOBODY, gid: 7, mode: constants.S_IFREG | 0o600 });
  t.is(await readAsNobody(), 'secret');
});

testOnBothTransports('without allow-other, the file cannot be given to others', async (t, transport) => {
  const { mountpoint } = await serveImage(t, MIB, { ...transport, 'allow-other': 'off' });
  await t.throwsAsync(fs.chmod(mountpoint, 0o644), { code: 'EPERM' });
  await t.throwsAsync(fs.chown(mountpoint, NOBODY, 0), { code: 'EPERM' });
});

testOnBothTransports('a read-only export refuses every change, even from root', async (t, transport) => {
  const { image, mountpoint } = await serveImage(t, Buffer.from('keep'), {
    ...transport,
    writable: false,
    growable: true,
  });
  await t.throwsAsync(fs.open(mountpoint, 'r+'), { code: 'EROFS' });
  await t.throwsAsync(fs.open(mountpoint, constants.O_RDONLY | constants.O_TRUNC), { code: 'EROFS' });
  await t.throwsAsync(fs.chmod(mountpoint, 0o600), { code: 'EROFS' });
  t.deepEqual(await python(`\nreport(error=failure(os.truncate, args[0], 0))`, mountpoint), {
    error: 'EROFS',
  });
  t.is(readFileSync(image, 'utf8'), 'keep');
});

testOnBothTransports(
  'fallocate punches, zeroes and grows, and lseek finds the holes',
  async (t, transport) => {
    const { image, mountpoint } = await serveImage(t, Buffer.alloc(4 * MIB, 1), transport, {
      discard: 'unmap',
    });
    const script = `
    KEEP_SIZE, PUNCH, ZERO, M = 1, 2, 16, 1 << 20
    fd = os.open(args[0], os.O_RDWR)
    fallocate(fd, PUNCH | KEEP_SIZE, M, M)
    seeks = [os.lseek(fd, 0, os.SEEK_HOLE), os.lseek(fd, M, os.SEEK_DATA), os.lseek(fd, 2 * M, os.SEEK_HOLE)]
    past_end = failure(os.lseek, fd, 4 * M, os.SEEK_DATA)
    fallocate(fd, ZERO, 3, 5)
    fallocate(fd, PUNCH | KEEP_SIZE, 3 * M, 9 * M)
    in_last_hole = failure(os.lseek, fd, 3 * M, os.SEEK_DATA)
    fallocate(fd, ZERO, 4 * M, M)
    fallocate(fd, 0, 5 * M, M)
    report(seeks=seeks, past_end=past_end, in_last_hole=in_last_hole, size=os.fstat(fd).st_size)`;
    t.deepEqual(await python(script, mountpoint), {
      seeks: [MIB, 2 * MIB, 4 * MIB],
      past_end: 'ENXIO',
      in_last_hole: 'ENXIO',
      size: 6 * MIB,
    });
    t.true(
      readFileSync(image).equals(
        Buffer.alloc(6 * MIB)
          .fill(1, 0, MIB)
          .fill(0, 3, 8)
          .fill(1, 2 * MIB, 3 * MIB),
      ),
    );
    t.true(Math.abs(statSync(image).blocks * 512 - 4 * MIB) < 64 * KIB);
  },
);

testOnBothTransports(
  'a shared mapping reaches another export of the node after msync',
  async (t, transport) => {
    const { files, engine, mountpoint } = await serveImage(t, MIB, transport);
    const second = files.file('second.raw');
    await engine.execute('block-export-add', fuseExport(second, { ...transport, id: 'second' }));
    const script = `
    other = os.open(args[1], os.O_RDONLY)
    os.pread(other, 5, 5000)
    view = mmap.mmap(os.open(args[0], os.O_RDWR), 0, mmap.MAP_SHARED)
    view[5000:5005] = b'hello'
    view.flush()
    report(seen=os.pread(other, 5, 5000).decode())`;
    t.deepEqual(await python(script, mountpoint, second), { seen: 'hello' });
  },
);

testOnBothTransports(
  'fsync, O_DSYNC and writethrough each reach the device, and a plain write does not',
  async (t, transport) => {
    const files = scratch(t);
    const filename = await loopDevice(t, files.file('disk.img', MIB));
    const [plain, through] = [files.file('plain.raw'), files.file('through.raw')];
    await startEngine(t, {
      blockdevs: [{ 'node-name': 'disk', driver: 'host_device', filename }],
      exports: [
        fuseExport(plain, transport),
        fuseExport(through, { ...transport, id: 'through', writethrough: true }),
      ],
    });
    const flushes = async (action) => {
      const before = flushCount(filename);
      await action();
      return flushCount(filename) > before;
    };
    const file = await openFile(t, plain);
    t.false(await flushes(() => file.write('x')));
    t.true(await flushes(() => file.sync()));
    t.true(
      await flushes(async () => (await openFile(t, plain, constants.O_RDWR | constants.O_DSYNC)).write('x')),
    );
    t.true(await flushes(async () => (await openFile(t, through)).write('x')));
    t.true(await flushes(() => run('dd', ['if=/dev/zero', `of=${plain}`, 'count=1', 'conv=notrunc'])));
  },
);

testOnBothTransports(
  'a full host gives the client ENOSPC, and the export keeps serving',
  async (t, transport) => {
    const files = scratch(t);
    const image = join(await files.smallFolder('small', MIB), 'disk.img');
    await run('truncate', ['-s', '8M', image]);
    const mountpoint = files.file('disk.raw');
    const engine = await startEngine(t, {
      blockdevs: [rawNode(image)],
      exports: [fuseExport(mountpoint, transport)],
    });
    const { stderr } = await attempt('dd', [
      'if=/dev/urandom',
      `of=${mountpoint}`,
      'bs=300k',
      'conv=notrunc',
    ]);
    t.regex(stderr, /No space left on device/);
    const file = await openFile(t, mountpoint);
    await file.write('still here');
    t.is(readFileSync(image, 'latin1').slice(0, 10), 'still here');
    t.true(engine.logged.some((line) => /Cannot write .*no space/.test(line)));
  },
);

testOnBothTransports(
  'a failing disk gives the client EIO, and the export keeps serving',
  async (t, transport) => {
    const files = scratch(t);
    const backing = files.file('disk.img', 2 * MIB);
    const filename = await loopDevice(t, backing);
    const mountpoint = files.file('disk.raw');
    await startEngine(t, {
      blockdevs: [{ 'node-name': 'disk', driver: 'host_device', filename, cache: { direct: true } }],
      exports: [fuseExport(mountpoint, transport)],
    });
    const file = await openFile(t, mountpoint);
    await run('chattr', ['+i', backing]);
    try {
      await t.throwsAsync(file.write(Buffer.alloc(4096, 1)), { code: 'EIO' });
    } finally {
      await run('chattr', ['-i', backing]);
    }
    t.is((await file.write(Buffer.alloc(4096, 1))).bytesWritten, 4096);
  },
);
