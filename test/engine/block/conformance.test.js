import { readFileSync, statSync } from 'node:fs';
import test from 'ava';
import { iothreads, rawNode, startEngine } from '../../helpers/engine.js';
import { assertSameBytes, exercise, seeded } from '../../helpers/model.js';
import { loopDevice, MIB, scratch } from '../../helpers/scratch.js';

async function openOnTwoThreads(t, blockdev) {
  const engine = await startEngine(t, { objects: iothreads('a', 'b'), blockdevs: [blockdev] });
  return {
    engine,
    disks: [await engine.open('disk', { iothread: 'a' }), await engine.open('disk', { iothread: 'b' })],
  };
}

const direct = { cache: { direct: true } };
const variants = {
  io_uring: [{ discard: 'unmap' }, { aio: 'io_uring' }],
  threads: [{ discard: 'unmap' }, { aio: 'threads' }],
  'direct io_uring': [{ discard: 'unmap', ...direct }, { aio: 'io_uring' }],
  'direct threads': [direct, { aio: 'threads' }],
  'direct native': [direct, { aio: 'native' }],
  'detect-zeroes and no-flush': [{ discard: 'unmap', 'detect-zeroes': 'unmap', cache: { 'no-flush': true } }],
};

for (const [index, [name, options]] of Object.entries(variants).entries()) {
  test.serial(`random requests from two threads match a model on a file of odd size: ${name}`, async (t) => {
    const model = seeded(index).bytes(3 * MIB + 777);
    const image = scratch(t).file('disk.img', model);
    const { engine, disks } = await openOnTwoThreads(t, rawNode(image, ...options));
    await exercise(disks, model, { seed: index });
    await engine.close();
    t.notThrows(() => assertSameBytes(readFileSync(image), model, 'the image'));
  });
}

for (const cache of [{ direct: false }, { direct: true }]) {
  test.serial(
    `random requests match a model on a device with 4 KiB sectors: direct=${cache.direct}`,
    async (t) => {
      const model = seeded(7).bytes(4 * MIB);
      const image = scratch(t).file('disk.img', model);
      const filename = await loopDevice(t, image, '--sector-size', 4096);
      const { engine, disks } = await openOnTwoThreads(t, {
        'node-name': 'disk',
        driver: 'host_device',
        filename,
        cache,
        discard: 'unmap',
      });
      t.is(disks[0].size, 4 * MIB);
      await exercise(disks, model, { seed: 7 });
      await engine.close();
      assertSameBytes(readFileSync(image), model, 'the image');
    },
  );
}

test.serial('a raw window changes nothing outside itself', async (t) => {
  const whole = seeded(8).bytes(2 * MIB);
  const image = scratch(t).file('disk.img', whole);
  const { engine, disks } = await openOnTwoThreads(
    t,
    rawNode(image, { offset: 1234, size: MIB, discard: 'unmap', ...direct }),
  );
  await exercise(disks, whole.subarray(1234, 1234 + MIB), { seed: 8 });
  await t.throwsAsync(disks[0].write(MIB - 1, Buffer.alloc(2)), { code: 'EINVAL' });
  await t.throwsAsync(engine.execute('block_resize', { 'node-name': 'disk', size: 2 * MIB }), {
    message: /fixed size/,
  });
  await engine.close();
  assertSameBytes(readFileSync(image), whole, 'the image');
});

test.serial('two threads that write alternate bytes of the same direct sectors lose none', async (t) => {
  const image = scratch(t).file('disk.img', 1500);
  const { engine, disks } = await openOnTwoThreads(t, rawNode(image, direct));
  const expected = Buffer.from(Array.from({ length: 1500 }, (_, offset) => 1 + (offset % 255)));
  await Promise.all([...expected].map((byte, offset) => disks[offset % 2].write(offset, Buffer.of(byte))));
  await engine.close();
  t.deepEqual(readFileSync(image), expected);
});

test.serial('a direct request larger than the bounce buffer, at an odd offset, is whole', async (t) => {
  const image = scratch(t).file('disk.img', 12 * MIB);
  const { disks } = await openOnTwoThreads(t, rawNode(image, direct));
  const data = seeded(9).bytes(11 * MIB + 3);
  await disks[0].write(7, data);
  t.true((await disks[1].read(7, data.length)).equals(data));
});

for (const [options, request, frees] of [
  [{ discard: 'unmap' }, (disk) => disk.discard(0, MIB), true],
  [{}, (disk) => disk.discard(0, MIB), false],
  [{ discard: 'unmap' }, (disk) => disk.writeZeroes(0, MIB, { unmap: true }), true],
  [{ discard: 'unmap' }, (disk) => disk.writeZeroes(0, MIB), false],
  [{}, (disk) => disk.writeZeroes(0, MIB, { unmap: true }), false],
  [{ discard: 'unmap', 'detect-zeroes': 'unmap' }, (disk) => disk.write(0, Buffer.alloc(MIB)), true],
  [{ discard: 'unmap', 'detect-zeroes': 'on' }, (disk) => disk.write(0, Buffer.alloc(MIB)), false],
]) {
  const call = String(request).replace('(disk) => disk.', '');
  test.serial(`${call} ${frees ? 'frees' : 'keeps'} the space with ${JSON.stringify(options)}`, async (t) => {
    const image = scratch(t).file('disk.img', Buffer.alloc(MIB, 1));
    const engine = await startEngine(t, { blockdevs: [rawNode(image, options)] });
    await request(await engine.open('disk'));
    t.is(statSync(image).blocks * 512 < MIB / 2, frees);
  });
}

test.serial('null-co reads as zeroes, even into a buffer that held other data', async (t) => {
  const engine = await startEngine(t, {
    blockdevs: [{ 'node-name': 'disk', driver: 'null-co', 'latency-ns': 1000 }],
  });
  const disk = await engine.open('disk');
  await disk.write(0, Buffer.alloc(4096, 1));
  t.is(disk.size, 1024 * MIB);
  t.deepEqual(await disk.read(0, 4096), Buffer.alloc(4096));
});
