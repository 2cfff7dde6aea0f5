// What every writable format must do. A format's test file calls `testConformance` with a row for each variant.
import { writeFileSync } from 'node:fs';
import { open } from 'node:fs/promises';
import test from 'ava';
import { loadDriver } from '../../dist/engine/block/drivers.js';
import { fuseExport, iothreads, startDaemon, startEngine } from './engine.js';
import { imageFolder } from './images.js';
import { localThread } from './local-thread.js';
import { assertSameBytes, exercise, seeded } from './model.js';
import { History, work } from './power-cuts.js';
import { eventually, run } from './process.js';
import { RecordingFile } from './recording-file.js';
import { MIB } from './scratch.js';

/** The image's name in the test's folder. */
export const IMAGE = 'disk.img';

const QEMU_IMG_HAS_NO_CHECK = 63;
const CUT_COUNT = 16;

/**
 * A row:
 * - `driver`, and `variant` for the titles.
 * - `creation`, `size`: the `-o` and the size that both qemu-img and `engine img` create the image with.
 * - `makers`: in place of those two, `{ title: async (files) => void }`. Each makes `IMAGE` in an `imageFolder`.
 * - `options`, `objects`: more for the node, and for the engine.
 * - `peer`: the independent judge, in place of `qemuPeer(driver)`.
 * - `kill`: also kill -9 a daemon under load. It takes seconds, so ask once for each way of writing.
 * - `powerCuts`: also cut the power. The image must be one file, and the first maker must leave it blank.
 *   It may be `{ objects }`, with the values of the driver's object roles.
 */
export function testConformance(rows) {
  for (const [seed, given] of rows.entries()) {
    const row = { seed, size: 6 * MIB, peer: qemuPeer(given.driver), ...given };
    const makers = Object.entries(row.makers ?? defaultMakers(row));
    const declare = (title, body, make) =>
      test.serial(`${row.driver}, ${row.variant}: ${title}`, async (t) => {
        const files = imageFolder(t);
        await make(files);
        await body(t, files, row);
      });
    for (const [origin, make] of makers)
      declare(`random requests match a model and a peer (${origin})`, matchModel, make);
    if (row.kill) declare('kill -9 under load loses no flushed write', surviveKill, makers[0][1]);
    if (row.powerCuts) declare('power failures lose no flushed write', survivePowerCuts, makers[0][1]);
  }
}

/**
 * A peer has `read`, and perhaps `check` and `write`. `check` resolves to 'clean', 'leaks' or a complaint.
 * `source` is the arguments by which QEMU's tools open the image.
 */
export function qemuPeer(driver, source = ['-f', driver, IMAGE]) {
  return {
    async read(files) {
      await files.qemu(['convert', '-t', 'unsafe', '-O', 'raw', ...source, 'peer.raw']);
      return files.read('peer.raw');
    },
    async check(files) {
      const { code, stdout, stderr } = await files.tryQemu(['check', ...source]);
      return { 0: 'clean', 3: 'leaks', [QEMU_IMG_HAS_NO_CHECK]: 'clean' }[code] ?? stderr + stdout;
    },
    write: (files, offset, length, byte) =>
      run('qemu-io', ['-c', `write -P ${byte} ${offset} ${length}`, ...source], { cwd: files.folder }),
  };
}

function defaultMakers({ driver, creation, size }) {
  const line = ['create', '-f', driver, ...(creation ? ['-o', creation] : []), IMAGE, size];
  return { 'made by QEMU': (files) => files.qemu(line), 'made by the engine': (files) => files.img(line) };
}

function nodeOf(files, { driver, options }) {
  const file = { driver: 'file', filename: files.path(IMAGE) };
  return { 'node-name': 'disk', driver, discard: 'unmap', file, ...options };
}

async function checkWith(peer, files) {
  return (await peer.check?.(files)) ?? 'clean';
}

/** The engine and the peer take turns at the image, and each must see what the other wrote. */
async function matchModel(t, files, row) {
  const { peer, seed } = row;
  const model = await peer.read(files);
  const engine = await startEngine(t, {
    iothreads: 1,
    objects: [...iothreads('a', 'b'), ...(row.objects ?? [])],
  });
  for (const round of [0, 1]) {
    if (peer.write !== undefined) {
      const [offset, length] = [512 * Math.floor(model.length / 512 / (4 - 2 * round)), 150 * 512];
      await peer.write(files, offset, length, 7 + round);
      model.fill(7 + round, offset, offset + length);
    }
    await engine.execute('blockdev-add', nodeOf(files, row));
    const disks = await Promise.all(
      [undefined, 'a', 'b'].map((iothread) => engine.open('disk', { iothread })),
    );
    assertSameBytes(await disks[1].read(0, disks[1].size), model, `opening ${round}`);
    // The first round is short, so that the second still finds room to allocate.
    await exercise(disks, model, { seed: 2 * seed + round, depth: 3, operations: round === 0 ? 12 : 200 });
    await Promise.all(disks.map((disk) => disk.close()));
    await engine.execute('blockdev-del', { 'node-name': 'disk' });
    t.is(await checkWith(peer, files), 'clean');
    assertSameBytes(await peer.read(files), model, `what the peer reads after round ${round}`);
  }
}

async function surviveKill(t, files, row) {
  const mountpoint = files.file('mounted.raw');
  const config = { iothreads: 2, objects: row.objects ?? [], blockdevs: [nodeOf(files, row)] };
  const daemon = await startDaemon(t, { ...config, exports: [fuseExport(mountpoint)] });
  const file = await open(mountpoint, 'r+');
  const pieceBytes = 11_000;
  const pieceCount = Math.floor((await file.stat()).size / pieceBytes);
  const random = seeded(row.seed);
  const flushed = new Map();
  const clients = Array.from({ length: 4 }, async (_, client) => {
    for (let turn = 0; ; turn++) {
      const piece = 4 * ((turn * 7919) % Math.floor(pieceCount / 4)) + client;
      const [offset, data] = [piece * pieceBytes, random.bytes(pieceBytes)];
      flushed.delete(offset);
      await file.write(data, 0, data.length, offset);
      if (random.below(3) > 0) continue;
      await file.sync();
      flushed.set(offset, data);
    }
  });
  const ended = Promise.allSettled(clients);
  await eventually(() => flushed.size > 20);
  await daemon.stop('SIGKILL');
  await ended;
  await file.close().catch(() => undefined);

  // The engine goes first, since a format may need its recovery before a peer will open it.
  const engine = await startEngine(t, { ...config, iothreads: 1 });
  const disk = await engine.open('disk');
  const contents = await disk.read(0, disk.size);
  for (const [offset, data] of flushed)
    assertSameBytes(contents.subarray(offset, offset + data.length), data, 'a flushed write', offset);
  await exercise([disk], contents, { seed: row.seed, operations: 40 });
  await engine.close();
  t.regex(await checkWith(row.peer, files), /^(clean|leaks)$/);
  assertSameBytes(await row.peer.read(files), contents, 'what the peer reads');
}

async function survivePowerCuts(t, files, { driver, options, peer, seed, powerCuts }) {
  const { buffers, openNode } = localThread(t);
  const definition = await loadDriver(driver);
  const openOn = async (file, more) =>
    openNode(definition, { ...options, objects: powerCuts.objects, ...more }, { file: await openNode(file) });
  const random = seeded(seed);
  const history = new History(await peer.read(files));
  const file = new RecordingFile(files.read(IMAGE), random);
  const node = await openOn(file);
  await work({ node, file, buffers, history, random, finalSize: node.size, operations: 50 });
  await node.flush();
  await node.driver.close();

  for (let cut = 0; cut < CUT_COUNT; cut++) {
    // Most fall just before a flush ends, when the most writes are at stake.
    const time = cut % 3 === 0 ? random.below(file.clock) : random.pick(file.flushes).finished - 1;
    const remains = new RecordingFile(file.crashAt(time, random), { pick: () => 0 });
    const recovered = await openOn(remains, { 'read-only': cut % 2 === 1 });
    const disk = Buffer.alloc(recovered.size);
    await buffers.borrow(disk.length, async (buffer) => {
      await recovered.read(0, buffer);
      buffer.copyTo(disk);
    });
    await recovered.driver.close();
    t.is(history.judge(disk, time), undefined, `cut ${cut}`);
    if (cut % 4 !== 0) continue;
    writeFileSync(files.path(IMAGE), remains.bytes);
    t.regex(await checkWith(peer, files), /^(clean|leaks)$/, `cut ${cut}`);
    assertSameBytes(await peer.read(files), disk, `what the peer reads after cut ${cut}`);
  }
}
