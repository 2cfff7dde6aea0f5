import type { BufferPool } from '../aio/buffer-pool.js';
import { imageFileOf } from '../block/image-file.js';
import type { BlockNode } from '../block/node.js';
import { provideZeroes } from './preallocate.js';

/** Makes a file of `size` bytes that is `head` and then zeroes, and flushes it. */
export async function writeBlankFile(
  node: BlockNode,
  head: Uint8Array,
  size: number,
  buffers: BufferPool,
): Promise<void> {
  await provideZeroes(node, size, 'off', buffers);
  await imageFileOf(node, buffers).write(0, head);
  await node.flush();
}
