import { EngineError } from '../../config/errors.js';
import type { BufferPool } from '../aio/buffer-pool.js';
import type { BlockNode } from '../block/node.js';

export type Preallocation = 'off' | 'metadata' | 'falloc' | 'full';

const PIECE_BYTES = 4 * 1024 * 1024;

/** Makes the first `size` bytes of a node exist and read as zeroes. `falloc` and `full` also give them storage. */
export async function provideZeroes(
  node: BlockNode,
  size: number,
  preallocation: Preallocation | undefined,
  buffers: BufferPool,
): Promise<void> {
  const oldBytes = Math.min(node.size, size);
  if (size > node.size && !node.resizable) {
    throw new EngineError('ENOSPC', `${node.filename} has ${node.size} bytes, and ${size} are needed.`);
  }
  await node.grow(size);
  if (preallocation === 'full') {
    await buffers.borrow(PIECE_BYTES, async (zeroes) => {
      zeroes.zero();
      for (let offset = 0; offset < size; offset += PIECE_BYTES) {
        await node.write(offset, zeroes.slice(0, Math.min(PIECE_BYTES, size - offset)));
      }
    });
    return;
  }
  await node.writeZeroes(0, oldBytes, { mayUnmap: true });
  if (preallocation === 'falloc') await node.reserve(0, size);
}
