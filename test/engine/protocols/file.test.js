import { fdatasyncSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import test from 'ava';
import { fuseExport, rawNode, startEngine, startQemuDaemon } from '../../helpers/engine.js';
import { attempt, run } from '../../helpers/process.js';
import { flushCount, loopDevice, MIB, scratch } from '../../helpers/scratch.js';

const qemuWrite = (image) => attempt('qemu-io', ['-f', 'raw', '-c', 'write 0 512', image]);
const qemuRead = (image, ...flags) =>
  attempt('qemu-io', ['-f', 'raw', '-r', ...flags, '-c', 'read 0 512', image]);

async function openImage(t, blockdev, options) {
  const engine = await startEngine(t, { iothreads: 1, blockdevs: [blockdev] });
  return engine.open('disk', options);
}

test.serial('QEMU cannot write an image that we use, and can as soon as we let go', async (t) => {
  const image = scratch(t).file('disk.img', MIB);
  for (const writable of [true, false]) {
    const disk = await openImage(t, rawNode(image), { writable });
    t.regex((await qemuWrite(image)).stderr, /Failed to get "write" lock/);
    t.is((await qemuRead(image, '-U')).code, 0);
    await disk.close();
    t.is((await qemuWrite(image)).code, 0);
  }
});

test.serial(
  'an image that QEMU writes opens only read-only with force-share, or without locking',
  async (t) => {
    const files = scratch(t);
    const image = files.file('disk.img', MIB);
    await startQemuDaemon(t, [
      ...['--blockdev', `file,node-name=f,filename=${image}`],
      ...['--export', `fuse,id=e,node-name=f,mountpoint=${files.file('qemu.raw')},writable=on`],
    ]);
    const locked = {
      code: 'EBUSY',
      message: /disk\.img is locked for writing by another process.*force-share=on/,
    };
    await t.throwsAsync(openImage(t, rawNode(image)), locked);
    await t.throwsAsync(openImage(t, rawNode(image, { 'read-only': true })), locked);
    await t.notThrowsAsync(openImage(t, rawNode(image, { 'read-only': true, 'force-share': true })));
    await t.notThrowsAsync(openImage(t, rawNode(image, {}, { locking: 'off' })));
  },
);

test.serial('an image that QEMU has locked against writers can be read but not written', async (t) => {
  const image = scratch(t).path('disk.qcow2');
  await run('qemu-img', ['create', '-f', 'qcow2', image, '1M']);
  await startQemuDaemon(t, [
    '--blockdev',
    `qcow2,node-name=q,read-only=on,file.driver=file,file.filename=${image}`,
  ]);
  await t.throwsAsync(openImage(t, rawNode(image)), { message: /locked it against changes/ });
  await t.notThrowsAsync(openImage(t, rawNode(image), { writable: false }));
});

test.serial('readers share an image, and a second writer is refused', async (t) => {
  const image = scratch(t).file('disk.img', MIB);
  const readers = [
    await openImage(t, rawNode(image), { writable: false }),
    await openImage(t, rawNode(image), { writable: false }),
  ];
  await t.throwsAsync(openImage(t, rawNode(image)), { code: 'EBUSY' });
  await Promise.all(readers.map((reader) => reader.close()));
  await openImage(t, rawNode(image));
  await t.throwsAsync(openImage(t, rawNode(image)), { code: 'EBUSY' });
});

test.serial('a file that cannot be written is refused, or read-only with auto-read-only', async (t) => {
  const files = scratch(t);
  const folder = await files.smallFolder('frozen', MIB);
  const image = join(folder, 'disk.img');
  writeFileSync(image, 'data');
  await run('mount', ['-o', 'remount,ro', folder]);
  await t.throwsAsync(openImage(t, rawNode(image)), { code: 'EROFS', message: /read-only=on.*--snapshot/ });
  const blockdev = rawNode(image, { 'auto-read-only': true });
  const disk = await openImage(t, blockdev);
  t.is(String(await disk.read(0, 4)), 'data');
  await t.throwsAsync(disk.write(0, Buffer.from('x')), { code: 'EROFS' });
  await t.throwsAsync(
    startEngine(t, { blockdevs: [blockdev], exports: [fuseExport(files.file('disk.raw'))] }),
    {
      message: /is read-only.*--snapshot/,
    },
  );
});

test.serial('a read-only device is refused for writing', async (t) => {
  const filename = await loopDevice(t, scratch(t).file('disk.img', MIB), '--read-only');
  const blockdev = { 'node-name': 'disk', driver: 'host_device', filename };
  await t.throwsAsync(openImage(t, blockdev, { writable: true }), { code: 'EROFS' });
});

test.serial('the wrong kind of file is refused by name, without waiting for it', async (t) => {
  const files = scratch(t);
  const image = files.file('disk.img', MIB);
  await run('mkfifo', [files.path('fifo')]);
  for (const [blockdev, message] of [
    [rawNode(files.path('missing')), /Cannot open .*missing: no such file/],
    [rawNode(files.path('fifo'), { 'read-only': true }), /fifo is not a regular file/],
    [rawNode(files.folder, { 'read-only': true }), /is not a regular file/],
    [rawNode(await loopDevice(t, image)), /Use driver=host_device/],
    [rawNode(image, {}, { driver: 'host_device' }), /Use driver=file/],
    [rawNode(image, { offset: MIB, size: 1 }), /past the end of its file/],
    [rawNode(image, {}, { aio: 'native' }), /cache\.direct=on/],
  ]) {
    await t.throwsAsync(openImage(t, blockdev), { message });
  }
});

/** A device with more in its cache than it can store. */
async function openOverfull(t) {
  const backing = join(await scratch(t).smallFolder('small', MIB), 'disk.img');
  await run('truncate', ['-s', '8M', backing]);
  const disk = await openImage(t, {
    'node-name': 'disk',
    driver: 'host_device',
    filename: await loopDevice(t, backing),
  });
  await disk.write(0, Buffer.alloc(4 * MIB, 1));
  return disk;
}

test.serial('after writeback has failed once, no later flush claims success', async (t) => {
  const disk = await openOverfull(t);
  const flushes = await Promise.allSettled([disk.flush(), disk.flush(), disk.flush()]);
  t.deepEqual(
    flushes.map(({ status }) => status),
    ['rejected', 'rejected', 'rejected'],
  );
  await t.throwsAsync(disk.flush(), { message: /were lost/ });
  await t.throwsAsync(disk.close(), { message: /were lost/ });
});

test.serial('a flush error that only a dead thread saw still fails the next flush', async (t) => {
  const disk = await openOverfull(t);
  // What a thread leaves if it dies as its fdatasync returns: the error is spent, and the flush is still under way.
  const { fd, flushMemory } = disk.attachment.node.opened.shared;
  t.throws(() => fdatasyncSync(fd));
  t.notThrows(() => fdatasyncSync(fd));
  const [stageWord, syncing] = [2, 1];
  flushMemory.words[stageWord] = syncing;
  await t.throwsAsync(disk.flush(), { message: /were lost/ });
});

for (const noFlush of [false, true]) {
  test.serial(
    `a flush ${noFlush ? 'stops short of' : 'reaches'} the device with no-flush=${noFlush}`,
    async (t) => {
      const filename = await loopDevice(t, scratch(t).file('disk.img', MIB));
      const disk = await openImage(t, {
        'node-name': 'disk',
        driver: 'host_device',
        filename,
        cache: { 'no-flush': noFlush },
      });
      const before = flushCount(filename);
      await disk.write(0, Buffer.alloc(512, 1));
      await disk.flush();
      t.is(flushCount(filename) > before, !noFlush);
    },
  );
}
