// A disk under a soak: its image, its exports, and a model of what its first part must read as.
import { randomBytes, randomInt } from 'node:crypto';
import { open, rm } from 'node:fs/promises';
import { fuseUringSupport } from '../../dist/engine/exports/fuse/host.js';
import { KIB, MIB } from '../../test/helpers/scratch.js';
import { FuseDoor, NbdDoor } from './doors.js';

const LANE_COUNT = 3;
/** No multiple of a sector, so that neighbours share sectors and clusters. */
const LANE_BYTES = 4 * MIB + 1234;
const MODEL_BYTES = LANE_COUNT * LANE_BYTES;
/** After the model's part: one region that fio verifies, and one for clients that will be cut off. */
export const Regions = { verified: 16 * MIB, abandoned: 24 * MIB, bytes: 8 * MIB };
const DISK_BYTES = Regions.abandoned + Regions.bytes;
const LONGEST_REQUESTS = [600, 8 * KIB, 8 * KIB, 128 * KIB, 128 * KIB, 2 * MIB];
const NOISE = randomBytes(4 * MIB);

export const pick = (choices) => choices[randomInt(choices.length)];

export const EXPORT_KINDS = [...(fuseUringSupport() === 'enabled' ? ['io-uring'] : []), 'dev-fuse', 'nbd'];

function expectBytes(found, expected, offset, where) {
  if (found.equals(expected)) return;
  const differs = (byte, index) => found[index] !== byte;
  const [first, last] = [expected.findIndex(differs), expected.findLastIndex(differs)];
  const show = (bytes) => bytes.toString('hex', first, first + 8);
  throw new Error(
    `Wrong bytes in ${where}, from ${offset + first} to ${offset + last}: ${show(found)}, not ${show(expected)}.`,
  );
}

export class Disk {
  model = Buffer.alloc(MODEL_BYTES);
  lanes = Array.from({ length: LANE_COUNT }, (_, index) => index * LANE_BYTES);
  #steps = new Set();
  #pause;

  constructor(session, name, format, direct) {
    Object.assign(this, { session, name, format, direct, image: `${name}.img` });
  }

  create() {
    return this.session.run('qemu-img', ['create', '-f', this.format, this.image, DISK_BYTES]);
  }

  get blockdev() {
    const file = { driver: 'file', filename: this.image };
    return {
      driver: this.format,
      'node-name': this.name,
      discard: 'unmap',
      cache: { direct: this.direct },
      file,
    };
  }

  exportId(kind) {
    return `${this.name}-${kind}`;
  }

  /** Makes the mount point, if it needs one. */
  prepareExport(kind) {
    const id = this.exportId(kind);
    // A death may take qcow2's unflushed writes with it, and the model expects every one.
    const common = { id, 'node-name': this.name, writable: true, writethrough: this.format !== 'raw' };
    if (kind === 'nbd') return { ...common, type: 'nbd', name: id };
    const mountpoint = this.session.files.file(id);
    return { ...common, type: 'fuse', mountpoint, 'io-uring': kind === 'io-uring' ? 'on' : 'off' };
  }

  door(kind) {
    return new (kind === 'nbd' ? NbdDoor : FuseDoor)(this.session, this.exportId(kind));
  }

  /** One random request within a lane, which has one client at a time. */
  async step(lane, door) {
    while (this.#pause) await this.#pause;
    const length = 1 + randomInt(pick(LONGEST_REQUESTS));
    const offset = lane + randomInt(LANE_BYTES - length + 1);
    const action = randomInt(50) === 0 ? 'flush' : pick(['read', 'read', 'read', 'write', 'write', 'zero']);
    const what = `${action} of ${length} bytes at ${offset} through ${door.name}`;
    const step = this.session.watch(what, this.#perform(door, action, offset, length));
    this.#steps.add(step);
    try {
      await step;
    } catch (error) {
      throw new Error(`A ${what} failed: ${error.message}`, { cause: error });
    } finally {
      this.#steps.delete(step);
    }
    this.session.count('modelled requests');
  }

  async #perform(door, action, offset, length) {
    const modelled = this.model.subarray(offset, offset + length);
    if (action === 'read') return expectBytes(await door.read(offset, length), modelled, offset, door.name);
    if (action === 'flush') return door.flush();
    if (action === 'zero') return door.zero(offset, modelled.fill(0).length);
    NOISE.copy(modelled, 0, randomInt(NOISE.length - length));
    return door.write(offset, modelled);
  }

  /** Runs `action` while the model stands still and is exact. */
  async whilePaused(action) {
    const result = Promise.all(this.#steps).then(action);
    this.#pause = Promise.allSettled([result]).then(() => (this.#pause = undefined));
    return result;
  }

  async verifyThrough(kind) {
    const door = this.door(kind);
    const found = await this.session.watch(`a read of all of ${door.name}`, door.read(0, MODEL_BYTES));
    expectBytes(found, this.model, 0, door.name);
    await door.close();
  }

  /** Has QEMU check and read an image that is not in use. Leaked clusters are what a death may cost. */
  async verifyImage(image, format, expected = this.model) {
    const { session } = this;
    if (format === 'qcow2') {
      const { code, stdout, stderr } = await session.launch('qemu-img', ['check', image]).result;
      if (code !== 0 && code !== 3) throw new Error(`${image} is corrupt:\n${stderr}${stdout}`);
    }
    const copy = session.files.path(`${image}.copy`);
    await session.run('qemu-img', ['convert', '-f', format, '-O', 'raw', image, copy]);
    const file = await open(copy);
    const { buffer } = await file.read(Buffer.alloc(MODEL_BYTES), 0, MODEL_BYTES, 0);
    await Promise.all([file.close(), rm(copy)]);
    expectBytes(buffer, expected, 0, image);
  }
}
