import { setImmediate } from 'node:timers/promises';
import { createSize, setSize } from '../../dist/engine/block/size.js';

const SECTOR = 512;

/** A file in memory that finishes requests late and out of order, and can say what a power failure would leave of it. */
export class RecordingFile {
  /** Counts every event, so that any two have an order. */
  clock = 0;
  changes = [];
  flushes = [];

  constructor(initial, random) {
    this.initial = initial;
    this.bytes = Buffer.from(initial);
    this.random = random;
    this.size = createSize(initial.length);
  }

  open() {
    return { driver: this };
  }

  async read(offset, buffer) {
    await this.dawdle();
    buffer.copyFrom(this.bytes.subarray(offset, offset + buffer.length));
  }

  write(offset, buffer) {
    return this.change({ offset, data: Buffer.from(buffer.bytes()) });
  }

  discard(offset, length) {
    return this.change({ offset, data: Buffer.alloc(length) });
  }

  async truncate(size) {
    await this.change({ size });
    setSize(this.size, size);
  }

  async flush() {
    const flush = { begun: ++this.clock, finished: Infinity };
    this.flushes.push(flush);
    await this.dawdle();
    await this.dawdle();
    flush.finished = ++this.clock;
  }

  /** The file after a power failure at `time`: all that a flush covered, and any sectors of the rest, in any order. */
  crashAt(time, random) {
    const durableBefore = Math.max(
      0,
      ...this.flushes.filter(({ finished }) => finished <= time).map(({ begun }) => begun),
    );
    const durable = this.changes
      .filter(({ finished }) => finished < durableBefore)
      .sort((a, b) => a.finished - b.finished);
    const survivalPercent = random.pick([0, 30, 70, 95]);
    const lucky = this.changes
      .filter(({ begun, finished }) => begun <= time && finished >= durableBefore)
      .flatMap((change) => (change.data && random.below(2) === 0 ? sectorsOf(change) : [change]))
      .filter(() => random.below(100) < survivalPercent)
      .map((change) => ({ change, position: random.below(1e9) }))
      .sort((a, b) => a.position - b.position)
      .map(({ change }) => change);
    let bytes = durable.reduce(apply, Buffer.from(this.initial));
    // File systems keep a file's changes of size in order.
    for (const change of lucky) if (change.data || change.size > bytes.length) bytes = apply(bytes, change);
    return bytes;
  }

  async change(fields) {
    const change = { ...fields, begun: ++this.clock, finished: Infinity };
    this.changes.push(change);
    await this.dawdle();
    this.bytes = apply(this.bytes, change);
    change.finished = ++this.clock;
  }

  async dawdle() {
    for (let turns = this.random.pick([0, 0, 1, 2, 6]); turns > 0; turns--) await setImmediate();
  }
}

function apply(bytes, { offset, data, size }) {
  if (data === undefined) return Buffer.concat([bytes], size);
  const target = offset + data.length > bytes.length ? Buffer.concat([bytes], offset + data.length) : bytes;
  data.copy(target, offset);
  return target;
}

function sectorsOf({ offset, data }) {
  const pieces = [];
  for (let start = 0; start < data.length;) {
    const end = start + SECTOR - ((offset + start) % SECTOR);
    pieces.push({ offset: offset + start, data: data.subarray(start, end) });
    start = end;
  }
  return pieces;
}
