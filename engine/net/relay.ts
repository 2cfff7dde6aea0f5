import type { BufferPool } from '../aio/buffer-pool.js';
import type { Stream } from '../aio/stream.js';

const RELAY_BYTES = 64 * 1024;

/** Copies between two streams, both ways, until either ends. Then it closes both. */
export async function relay(left: Stream, right: Stream, pool: BufferPool): Promise<void> {
  const copy = (from: Stream, to: Stream): Promise<void> =>
    pool.borrow(RELAY_BYTES, async (buffer) => {
      let count = await from.receive(buffer);
      while (count > 0 && (await to.send([buffer.slice(0, count)])) === 0) count = await from.receive(buffer);
      from.close();
      to.close();
    });
  await Promise.all([copy(left, right), copy(right, left)]);
}
