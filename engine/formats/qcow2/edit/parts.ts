import type { Allocator } from '../allocator.js';
import type { Committer } from '../committer.js';
import type { OpenImage } from '../image.js';
import type { L2Tables } from '../l2-tables.js';
import type { Refcounts } from '../refcounts.js';

/** A writable image. */
export interface ImageParts {
  image: OpenImage;
  tables: L2Tables;
  refcounts: Refcounts;
  allocator: Allocator;
  committer: Committer;
}

export interface Place {
  offset: number;
  length: number;
}

/** Stores a structure in clusters of its own, and resolves to their offset. That of an empty one is 0. */
export type WriteTable = (bytes: Uint8Array) => Promise<number>;

export function releaseTables({ committer }: ImageParts, places: Place[]): void {
  for (const { offset, length } of places) committer.release(offset, length, true);
}

/**
 * Runs `build`, and makes the tables that it writes durable and counted, so that the header may point to them.
 * A failure frees them.
 */
export async function writeTables<T>(
  parts: ImageParts,
  build: (write: WriteTable) => Promise<T>,
): Promise<T> {
  const { image, allocator, committer } = parts;
  const written: Place[] = [];
  try {
    const result = await build(async (bytes) => {
      if (bytes.length === 0) return 0;
      const clusterCount = image.geometry.clustersFor(bytes.length);
      const { hostOffset: offset } = await allocator.allocateTable(clusterCount);
      const length = clusterCount * image.geometry.clusterBytes;
      written.push({ offset, length });
      await image.file.write(offset, Buffer.concat([bytes], length));
      return offset;
    });
    await committer.writeBack();
    return result;
  } catch (error) {
    releaseTables(parts, written);
    throw error;
  }
}
