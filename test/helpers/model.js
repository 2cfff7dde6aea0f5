import { createCipheriv } from 'node:crypto';

/** A repeatable source of numbers and bytes. */
export function seeded(seed) {
  const key = Buffer.alloc(16);
  key.writeUInt32LE(seed);
  const stream = createCipheriv('aes-128-ctr', key, Buffer.alloc(16));
  const bytes = (length) => stream.update(Buffer.alloc(length));
  const below = (limit) => bytes(6).readUIntLE(0, 6) % limit;
  return { bytes, below, pick: (items) => items[below(items.length)] };
}

/** Throws, naming the first byte that differs. */
export function assertSameBytes(actual, expected, what, base = 0) {
  if (actual.equals(expected)) return;
  const index = expected.findIndex((byte, at) => actual[at] !== byte);
  if (index < 0) throw new Error(`${what}: ${actual.length} bytes instead of ${expected.length}`);
  throw new Error(`${what}: byte ${base + index} is ${actual[index]} instead of ${expected[index]}`);
}

/**
 * Runs random requests on `disks`, which are all one node, and mirrors them in `model`. Requests run at once and
 * are often neighbours within a sector, but never overlap, so each read has exactly one right answer.
 */
export async function exercise(disks, model, { seed, operations = 600, depth = 8, maxLength = 300_000 }) {
  const random = seeded(seed);
  const busy = new Set();
  let lastEnd = 0;

  function chooseRange() {
    const unit = random.pick([1, 1, 512, 4096, 65536]);
    const start =
      random.below(2) === 0 ? lastEnd % model.length : unit * random.below(Math.ceil(model.length / unit));
    const length = unit * Math.ceil((1 + random.below(random.pick([100, 5000, maxLength]))) / unit);
    const end = (lastEnd = Math.min(model.length, start + length));
    return [...busy].some((other) => other.start < end && start < other.end) ? undefined : { start, end };
  }

  async function perform(disk, { start, end }) {
    const expected = model.subarray(start, end);
    const kind = random.below(20);
    if (kind < 9) {
      random.bytes(expected.length).copy(expected);
      await disk.write(start, expected);
    } else if (kind < 15) {
      assertSameBytes(await disk.read(start, expected.length), expected, `seed ${seed}, read`, start);
    } else if (kind < 17) {
      await disk.writeZeroes(start, expected.fill(0).length, { unmap: kind === 15 });
    } else if (kind < 19) {
      await disk.discard(start, expected.length);
      const after = await disk.read(start, expected.length);
      if (after.some((byte, at) => byte !== 0 && byte !== expected[at]))
        throw new Error(`seed ${seed}: discard at ${start}`);
      after.copy(expected);
    } else {
      await disk.flush();
    }
  }

  let remaining = operations;
  async function work(disk) {
    while (remaining-- > 0) {
      const range = chooseRange();
      if (range === undefined) continue;
      busy.add(range);
      await perform(disk, range);
      busy.delete(range);
    }
  }
  await Promise.all(disks.flatMap((disk) => Array.from({ length: depth }, () => work(disk))));
  for (const disk of disks)
    assertSameBytes(await disk.read(0, model.length), model, `seed ${seed}, whole disk`);
}
