import { randomBytes, randomInt } from 'node:crypto';
import { iothreads, startEngine } from '../../helpers/engine.js';
import { imageFolder } from '../../helpers/images.js';
import { eventually } from '../../helpers/process.js';
import { KIB, MIB } from '../../helpers/scratch.js';

export const SIZE = 8 * MIB;
const EVENTS = ['READY', 'PENDING', 'COMPLETED', 'CANCELLED', 'ERROR'].map((name) => `BLOCK_JOB_${name}`);

/** A scratch folder, with ways to make images in it and to have qemu-img judge them. */
export function folder(t) {
  const files = imageFolder(t);
  return {
    ...files,
    node: (name, file, options = {}) => ({
      'node-name': name,
      driver: file.endsWith('.raw') ? 'raw' : 'qcow2',
      file: { driver: 'file', filename: files.path(file) },
      ...options,
    }),
    /** `base.raw` < `mid.qcow2` < `top.qcow2`, with data, zeroes and holes in each. */
    async chain() {
      files.file('base.raw', Buffer.concat([randomBytes(5 * MIB)], SIZE));
      await files.qemu('create -f qcow2 -b base.raw -F raw mid.qcow2');
      await files.io('mid.qcow2', 'write -P 1 1M 1500k', 'write -z 3M 512k', 'write -P 2 6M 64k');
      await files.qemu('create -f qcow2 -b mid.qcow2 -F qcow2 top.qcow2');
      await files.io('top.qcow2', 'write -P 3 2M 1M', 'write -z 128k 128k', 'write -P 4 7M 4k');
      return this.contents('top.qcow2');
    },
    async contents(name) {
      if (name.endsWith('.raw')) return files.read(name);
      await files.qemu(`check -U ${name}`);
      await files.qemu(`convert -U -O raw ${name} judged.raw`);
      return files.read('judged.raw');
    },
    info: async (name) => JSON.parse(await files.qemu(`info -U --output=json ${name}`)),
  };
}

/** An engine with the IOThreads `a` and `b`, which gathers the events of its jobs. */
export async function jobEngine(t, blockdevs, config = {}) {
  const engine = await startEngine(t, { iothreads: 1, objects: iothreads('a', 'b'), blockdevs, ...config });
  const events = [];
  for (const name of EVENTS) engine.on(name, (data) => events.push({ name, ...data }));
  const take = (...names) =>
    eventually(() => {
      const index = events.findIndex(({ name }) => names.includes(name.replace('BLOCK_JOB_', '')));
      return index >= 0 && events.splice(index, 1)[0];
    }, names.join(' or '));
  return Object.assign(engine, {
    take,
    start: (command, args) => engine.execute(command, { 'job-id': 'job', device: 'disk', ...args }),
    unleash: () => engine.execute('block-job-set-speed', { device: 'job', speed: 0 }),
    async succeeds() {
      const end = await take('COMPLETED', 'CANCELLED');
      t.like(end, { name: 'BLOCK_JOB_COMPLETED', error: undefined, offset: end.len });
    },
    reaches: (status) => eventually(async () => (await engine.execute('query-jobs'))[0]?.status === status),
    async nodeNames() {
      const nodes = await engine.execute('query-named-block-nodes', { flat: true });
      return nodes.filter(({ drv }) => drv !== 'file').map((node) => node['node-name']);
    },
  });
}

/**
 * Changes `disk` at random from two IOThreads, and `model` with it. The writers take turns at stripes that are
 * smaller than a job's granules, so they meet in every granule and the outcome is still known.
 */
export async function startWriters(engine, model, name = 'disk') {
  const [stripeBytes, writerCount] = [24 * KIB, 4];
  const disks = [await engine.open(name, { iothread: 'a' }), await engine.open(name, { iothread: 'b' })];
  let [count, running] = [0, undefined];
  async function write(index, state) {
    while (!state.stops) {
      const stripe = randomInt(Math.floor(model.length / stripeBytes / writerCount)) * writerCount + index;
      const skipped = randomInt(stripeBytes - 1);
      const [offset, length] = [stripe * stripeBytes + skipped, randomInt(1, stripeBytes - skipped)];
      const data = count % 5 === 0 ? Buffer.alloc(length) : randomBytes(length);
      await (count++ % 5 === 0
        ? disks[index % 2].writeZeroes(offset, length)
        : disks[index % 2].write(offset, data));
      model.set(data, offset);
    }
  }
  return {
    disks,
    go() {
      const state = { stops: false };
      const done = Promise.all(Array.from({ length: writerCount }, (_, index) => write(index, state)));
      done.catch(() => undefined);
      running = { state, done };
      return this;
    },
    async make(more) {
      const goal = count + more;
      await Promise.race([running.done, eventually(() => count >= goal || running.state.stops)]);
    },
    async stop() {
      running.state.stops = true;
      await running.done;
    },
    async burst(more) {
      await this.go().make(more);
      await this.stop();
    },
  };
}

export function same(t, actual, expected) {
  const isSame = expected.equals(actual);
  t.true(isSame, isSame ? 'same' : `differs at ${expected.findIndex((byte, at) => byte !== actual[at])}`);
}
