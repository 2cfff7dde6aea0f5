// Kills a daemon's IOThreads while two clients write to its FUSE mounts, and judges what they find.
import { randomInt } from 'node:crypto';
import { constants, readdirSync } from 'node:fs';
import { open } from 'node:fs/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import { fuseExport } from './engine.js';
import { verifyWithFio } from './fio.js';
import { eventually, run } from './process.js';
import { checkWithQemu } from './qcow2.js';
import { startMonitored } from './qmp.js';
import { KIB, MIB, scratch } from './scratch.js';

const BLOCK_BYTES = 4 * KIB;
/** fio takes one region after another, so that a sparse image keeps allocating. The ledger has the rest. */
const Regions = { count: 32, bytes: 16 * MIB };
const LEDGER_START = Regions.count * Regions.bytes;
const LEDGER_BYTES = 512 * MIB;
const WAYS = ['terminate', 'terminate', 'throw', 'exit'];

const pick = (choices) => choices[randomInt(choices.length)];

/** A client that knows which versions each of its blocks may have: after a flush has succeeded, just one. */
class Ledger {
  rounds = 0;
  failedFlushes = 0;
  #allowed = new Map();
  #lastVersion = 0;

  async round(file) {
    const known = [...this.#allowed.keys()];
    const fresh = () => LEDGER_START + randomInt(LEDGER_BYTES / BLOCK_BYTES) * BLOCK_BYTES;
    const offsets = [...new Set([fresh(), fresh(), fresh(), known.length > 0 ? pick(known) : fresh()])];
    const version = ++this.#lastVersion;
    const block = Buffer.from(new Uint32Array(BLOCK_BYTES / 4).fill(version).buffer);
    for (const offset of offsets) this.#allowed.set(offset, [...(this.#allowed.get(offset) ?? [0]), version]);
    await Promise.all(offsets.map((offset) => file.write(block, 0, BLOCK_BYTES, offset)));
    await sleep(randomInt(20));
    try {
      await file.datasync();
      for (const offset of offsets) this.#allowed.set(offset, [version]);
    } catch (error) {
      if (error.code !== 'EIO') throw error;
      this.failedFlushes++;
    }
    await this.check(file, [...offsets, ...known.slice(-8)]);
    this.rounds++;
  }

  async check(file, offsets = [...this.#allowed.keys()]) {
    for (const offset of offsets) {
      const words = new Uint32Array(BLOCK_BYTES / 4);
      await file.read(words, 0, BLOCK_BYTES, offset);
      const allowed = this.#allowed.get(offset);
      if (!allowed.includes(words[0]) || words.some((word) => word !== words[0]))
        throw new Error(`The block at ${offset} has version ${words[0]}, and not one of ${allowed}.`);
    }
  }
}

function fioOn(path, pass, options) {
  const offset = (pass % Regions.count) * Regions.bytes;
  const job = { offset, bsrange: '4k-64k', randseed: pass + 1, verify_backlog: 128, ...options };
  return verifyWithFio(path, Regions.bytes, job);
}

async function killRepeatedly(monitor, { kills, homeOnly }, afterEach) {
  const kill = () => ({
    id: pick(homeOnly ? ['#pool0'] : ['#pool0', '#pool1']),
    how: pick(WAYS),
    counted: false,
  });
  // It is answered only once a restart that has begun is over.
  const restarts = async () =>
    (await monitor.execute('x-query-io-stats')).iothreads.reduce((sum, { restarts }) => sum + restarts, 0);
  for (let done = 0; done < kills; done = await restarts()) {
    await sleep(randomInt(100));
    await monitor.execute('x-kill-iothread', kill());
    if (kills - done > 1 && randomInt(4) === 0) {
      await sleep(randomInt(150));
      monitor.socket.write(JSON.stringify({ 'exec-oob': 'x-kill-iothread', arguments: kill() }));
      await monitor.reply();
    }
    await eventually(async () => (await restarts()) > done, 'a restart');
    await afterEach();
  }
  return restarts();
}

async function serve(t, files, { format, ioUring, direct, homeOnly }) {
  const image = files.path('disk.img');
  await run('qemu-img', ['create', '-f', format, image, LEDGER_START + LEDGER_BYTES]);
  const node = `driver=${format},node-name=disk,cache.direct=${direct ? 'on' : 'off'},file.driver=file,file.filename=${image}`;
  const daemon = await startMonitored(t, ['--iothreads', 2, '--blockdev', node], { files });
  const monitor = await daemon.open({ enable: ['oob'] });
  const iothread = homeOnly ? ['a', 'b'] : undefined;
  for (const id of iothread ?? []) await monitor.execute('object-add', { 'qom-type': 'iothread', id });
  for (const id of ['fio', 'ledger']) {
    // fio expects to find every write that was acknowledged. On qcow2 only a flush promises that.
    const writethrough = id === 'fio' && format !== 'raw';
    const options = { id, iothread, writethrough, 'io-uring': ioUring };
    await monitor.execute('block-export-add', fuseExport(files.file(id), options));
  }
  return { image, daemon, monitor };
}

/** Has QEMU read the image, and both clients look for their data in that. */
async function judge(image, format, ledger, passes) {
  const verdict = format === 'qcow2' ? await checkWithQemu(image) : 'clean';
  if (!['clean', 'leaks'].includes(verdict)) throw new Error(`The image is corrupt: ${verdict}`);
  const copy = `${image}.raw`;
  await run('qemu-img', ['convert', '-f', format, '-t', 'unsafe', '-O', 'raw', image, copy]);
  const file = await open(copy);
  await ledger.check(file).finally(() => file.close());
  for (let pass = Math.max(0, passes - Regions.count); pass < passes; pass++)
    await fioOn(copy, pass, { verify_only: 1, verify_backlog: 0, direct: 0 });
  return verdict;
}

/**
 * Throws on a hang, a failed read or write, a wrong byte or a corrupt image.
 * With `homeOnly`, the node's home thread serves no mount, and is the only one that is killed.
 */
export async function killUnderLoad(t, setting) {
  const files = scratch(t);
  const { image, daemon, monitor } = await serve(t, files, setting);
  const file = await open(files.path('ledger'), constants.O_RDWR | constants.O_DIRECT);
  const countDescriptors = () => readdirSync(`/proc/${daemon.pid}/fd`).length;
  const ledger = new Ledger();
  await ledger.round(file);
  const descriptorsBefore = countDescriptors();
  let [isOver, passes] = [false, 0];
  const repeat = async (step) => {
    while (!isOver) await step();
  };
  const ledgerGoesOn = (from = ledger.rounds) =>
    eventually(() => isOver || ledger.rounds > from + 1, 'the mount');
  const [restarts] = await Promise.all([
    killRepeatedly(monitor, setting, ledgerGoesOn).finally(() => (isOver = true)),
    repeat(() => ledger.round(file)),
    repeat(() => fioOn(files.path('fio'), passes++)),
  ]).catch((error) => {
    isOver = true;
    void daemon.stop('SIGKILL');
    throw new Error(`${error.message}\n${daemon.output.stderr.slice(-4000)}`, { cause: error });
  });
  await ledger.round(file);
  await ledger.check(file).finally(() => file.close());
  const leakedDescriptors = countDescriptors() - descriptorsBefore;
  const { code, stderr } = await daemon.stop();
  if (code !== 0) throw new Error(`The daemon ended with ${code}: ${stderr.slice(-4000)}`);
  const { rounds, failedFlushes } = ledger;
  const check = await judge(image, setting.format, ledger, passes);
  return { restarts, fioPasses: passes, flushes: rounds, failedFlushes, leakedDescriptors, check };
}
