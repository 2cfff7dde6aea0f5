// A load on a `RecordingFile`, and the judge of what a power failure leaves of it.
import { EngineError } from '../../dist/config/errors.js';
import { RecordingFile } from './recording-file.js';
import { KIB } from './scratch.js';

const SECTOR = 512;
const INJECTED = 'an injected failure';

/** Every sector of the disk is one 32-bit stamp, repeated. */
export function stamped(stamp, length) {
  return Buffer.alloc(length, Buffer.from(Uint32Array.of(stamp).buffer));
}

/** What each sector has been set to, and when, so that a crash can be judged. */
export class History {
  flushes = [];
  sectors = [];

  constructor(initial) {
    for (let at = 0; at < initial.length; at += SECTOR)
      this.sectors.push([{ stamp: initial.readUInt32LE(at), begun: 0, finished: 0 }]);
  }

  record(offset, length, version) {
    for (let at = offset; at < offset + length; at += SECTOR)
      (this.sectors[at / SECTOR] ??= [{ stamp: 0, begun: 0, finished: 0 }]).push(version);
  }

  /** Says what is wrong with a disk found after a crash at `time`, if anything is. */
  judge(disk, time) {
    const flushed = Math.max(
      0,
      ...this.flushes.filter(({ finished }) => finished <= time).map(({ begun }) => begun),
    );
    for (const [sector, versions = []] of this.sectors.entries()) {
      const oldest = versions.findLastIndex(({ finished, optional }) => finished <= flushed && !optional);
      const allowed = versions
        .slice(oldest)
        .filter(({ begun }) => begun <= time)
        .map(({ stamp }) => stamp);
      // A sector beyond the end counts as zeroes, so a lost resize shows only if it loses flushed data.
      const found = Buffer.concat([disk.subarray(sector * SECTOR, (sector + 1) * SECTOR)], SECTOR);
      const stamp = found.readUInt32LE();
      if (
        versions.length > 0 &&
        !(allowed.includes(stamp) && found.subarray(4).equals(found.subarray(0, -4)))
      ) {
        return `sector ${sector} holds ${stamp}, not one of ${allowed}`;
      }
    }
    return undefined;
  }
}

/** Fails some requests while `failurePercent` is set. A failed write may have reached the file all the same. */
export class FailingFile extends RecordingFile {
  failurePercent = 0;

  async read(offset, buffer) {
    await super.read(offset, buffer);
    this.mayFail();
  }

  async change(fields) {
    this.mayFail();
    await super.change(fields);
    if (fields.data) this.mayFail();
  }

  async reserve() {
    await this.dawdle();
    this.mayFail();
  }

  async flush() {
    this.mayFail();
    await super.flush();
  }

  mayFail() {
    if (this.random.below(100) < this.failurePercent)
      throw new EngineError(this.random.pick(['EIO', 'ENOSPC']), INJECTED);
  }
}

function tolerateInjected(error) {
  if (!error.message.includes(INJECTED)) throw error;
}

/** Four clients make random requests that never overlap, with a flush now and then, while the disk grows. */
export async function work({ node, file, buffers, history, random, operations, finalSize }) {
  const busy = new Set();
  const clusterBytes = node.driver.clusterSizeBytes;
  async function timed(event, action) {
    event.begun = ++file.clock;
    event.finished = Infinity;
    // A request that fails never finishes: it promises nothing, and may yet take effect.
    await action().then(() => (event.finished = ++file.clock), tolerateInjected);
  }
  function perform(kind, offset, length, stamp) {
    if (kind === 'discard') return node.discard(offset, length);
    if (stamp === 0) return node.writeZeroes(offset, length, { mayUnmap: kind === 'unmap' });
    return buffers.borrow(length, (buffer) => {
      buffer.copyFrom(stamped(stamp, length));
      return node[kind](offset, buffer);
    });
  }
  async function client() {
    while (operations-- > 0) {
      if (operations % 60 === 0)
        await node.grow(Math.min(finalSize, node.size + finalSize / 4)).catch(tolerateInjected);
      const kind = random.pick([
        'write',
        'write',
        'write',
        'write',
        'write',
        node.driver.writeCompressed === undefined ? 'write' : 'writeCompressed',
        'zero',
        'unmap',
        'discard',
        'flush',
      ]);
      const unit = kind === 'writeCompressed' ? clusterBytes : random.pick([SECTOR, clusterBytes]);
      const offset = unit * random.below(Math.ceil(node.size / unit));
      const range = {
        offset,
        end: Math.min(node.size, offset + unit * (1 + random.below(Math.ceil((96 * KIB) / unit)))),
      };
      if (kind === 'flush') {
        history.flushes.push({});
        await timed(history.flushes.at(-1), () => node.flush());
      } else if (![...busy].some((other) => other.offset < range.end && offset < other.end)) {
        const version = {
          stamp: kind.startsWith('write') ? 1000 + operations : 0,
          optional: kind === 'discard',
        };
        busy.add(range);
        history.record(offset, range.end - offset, version);
        await timed(version, () => perform(kind, offset, range.end - offset, version.stamp));
        busy.delete(range);
      }
    }
  }
  await Promise.all(Array.from({ length: 4 }, client));
}
