// What every driver of remote storage must do, against a real server.
import test from 'ava';
import { sampleDisk } from './disks.js';
import { iothreads, rawNode, startEngine } from './engine.js';
import { imageFolder } from './images.js';
import { assertSameBytes, exercise, seeded } from './model.js';
import { eventually, run } from './process.js';
import { MIB } from './scratch.js';

const DISK_BYTES = 2 * MIB;
const OPERATIONS = 120;

/**
 * Starts one server for a file's tests. `start` gets an object with `teardown`, which `scratch` accepts. The result
 * is filled in before the first test.
 */
export function sharedServer(start) {
  const [server, teardowns] = [{}, []];
  test.before(
    async () => void Object.assign(server, await start({ teardown: (step) => teardowns.push(step) })),
  );
  test.after.always(async () => {
    for (const step of teardowns.reverse()) await step();
  });
  return server;
}

/** Random reads, for a disk that cannot be written. */
async function readAround(disks, model, seed) {
  const random = seeded(seed);
  const work = async (disk) => {
    for (let count = 0, offset = 0; count < OPERATIONS / 8; count++) {
      if (random.below(3) === 0) offset = random.below(model.length);
      const expected = model.subarray(offset, offset + 1 + random.below(random.pick([5000, 200_000])));
      assertSameBytes(await disk.read(offset, expected.length), expected, `seed ${seed}`, offset);
      offset = (offset + expected.length) % model.length;
    }
  };
  await Promise.all(disks.flatMap((disk) => [disk, disk, disk, disk].map(work)));
}

/**
 * Declares the tests. Give `start`, as for `sharedServer`, or a `server` that it made. Returns the server, which has:
 * - `put(name, bytes)`, which stores an image and returns `{ options, uri, qemuUri = uri }`;
 * - `restart()`, `freeze()` and `thaw()`;
 * - optionally `objects` that the options refer to, `qemuEnvironment`, and a `qemuWrapper` command line.
 * `patient` options outlast a restart, and `impatient` ones time out soon. Storage that is not `growable` gets a
 * preallocated qcow2 image.
 */
export function testRemoteDriver(name, definition) {
  const { start, server = sharedServer(start), writable = true, growable = true } = definition;
  const { patient = { 'reconnect-delay': 30 }, impatient = { timeout: 1, 'reconnect-delay': 0 } } =
    definition;
  const load = (disks, model, seed) =>
    writable
      ? exercise(disks, model, { seed, operations: OPERATIONS, depth: 4 })
      : readAround(disks, model, seed);

  async function serve(t, title, format, extra, blockdevs = []) {
    const files = imageFolder(t);
    const model = sampleDisk(DISK_BYTES);
    files.file('raw', model);
    if (format === 'qcow2')
      await files.qemu(`convert -O qcow2 ${growable ? '' : '-o preallocation=full '}raw qcow2`);
    const room = Buffer.alloc(format === 'qcow2' && !growable ? 2 * DISK_BYTES : 0);
    const image = await server.put(`${name}-${title}`, Buffer.concat([files.read(format), room]));
    const file = { ...image.options, ...extra };
    const engine = await startEngine(t, {
      objects: [...iothreads('a', 'b'), ...(server.objects ?? [])],
      blockdevs: [{ 'node-name': 'disk', driver: format, 'read-only': !writable, file }, ...blockdevs],
    });
    const disks = [
      await engine.open('disk', { iothread: 'a' }),
      await engine.open('disk', { iothread: 'b' }),
    ];
    return { files, model, image, engine, disks };
  }

  async function readWithQemu({ files, image }, format) {
    const words = ['convert', '-f', format, image.qemuUri ?? image.uri, files.path('by-qemu')];
    const [command, ...args] = [...(server.qemuWrapper ?? []), 'qemu-img', ...words];
    await run(command, args, { env: { ...process.env, ...server.qemuEnvironment } });
    return files.read('by-qemu');
  }

  for (const format of ['raw', 'qcow2']) {
    test.serial(
      `${name}: ${format} matches a model from two IOThreads, and QEMU reads the same`,
      async (t) => {
        const served = await serve(t, format, format);
        const { files, model, image, engine, disks } = served;
        await load(disks, model, 1);
        await engine.close();
        t.true((await readWithQemu(served, format)).equals(model));
        await files.img(['convert', '-f', format, image.uri, 'by-uri']);
        t.true(files.read('by-uri').equals(model));
      },
    );
  }

  test.serial(`${name}: a server that restarts under load loses nothing`, async (t) => {
    const served = await serve(t, 'restart', 'raw', patient);
    const { model, engine, disks } = served;
    await load(disks, model, 2);
    let isBack = false;
    const restarting = server.restart().finally(() => (isBack = true));
    try {
      for (let seed = 3; !isBack; seed++) await load(disks, model, seed);
    } finally {
      await restarting;
    }
    await load(disks, model, 0);
    await engine.close();
    t.true((await readWithQemu(served, 'raw')).equals(model));
  });

  test.serial(`${name}: a frozen server times out, and holds up no other disk on the thread`, async (t) => {
    const local = rawNode(imageFolder(t).file('local', 'local data'), { 'node-name': 'local' });
    const { model, engine, disks } = await serve(t, 'frozen', 'raw', impatient, [local]);
    const others = [await engine.open('local', { iothread: 'a' }), await engine.open('local')];
    await server.freeze();
    try {
      let hasSettled = false;
      const stuck = t.throwsAsync(disks[0].read(MIB, 4096)).finally(() => (hasSettled = true));
      for (const other of others) t.is(String(await other.read(0, 5)), 'local');
      t.false(hasSettled);
      t.regex((await stuck).code, /^E(?:IO|TIMEDOUT)$/);
    } finally {
      await server.thaw();
    }
    const bytes = await eventually(() => disks[0].read(MIB, 4096).catch(() => undefined));
    t.true(bytes.equals(model.subarray(MIB, MIB + 4096)));
  });
  return server;
}
