import { EngineError } from '../../../config/errors.js';
import { FileSpace } from '../../block/mapped/file-space.js';
import { POINTER_BYTES } from './geometry.js';
import { Limit } from './header.js';
import type { OpenImage } from './image.js';
import { setRefcount } from './refcount-block.js';
import type { Refcounts, Run } from './refcounts.js';

/** What one advance takes, in this order. */
interface Plan {
  /** The indexes of the refcount blocks to make. */
  blocks: number[];
  /** For a longer refcount table, or 0. */
  tableClusters: number;
  end: number;
}

/** The end of the used part of the file. Moving it also makes the refcount structures that the new part needs. */
export class Frontier {
  readonly space: FileSpace;

  /** `freeTable` disposes of a refcount table that has been outgrown. */
  constructor(
    private readonly image: OpenImage,
    private readonly refcounts: Refcounts,
    public cluster: number,
    private readonly freeTable: (offset: number, length: number) => void,
  ) {
    this.space = new FileSpace(image.nodes.file);
  }

  /** Claims `count` clusters in a row. A failure leaks some at worst. Calls must not overlap. */
  async advance(count: number): Promise<Run> {
    const { image, refcounts } = this;
    const { clusterBytes } = image.geometry;
    const start = this.cluster;
    const plan = this.plan(count);
    await this.space.provide(start * clusterBytes, plan.end * clusterBytes);
    await refcounts.update({ first: start, count: plan.end - start }, () => 1);
    for (const [position, index] of plan.blocks.entries()) {
      // After a failure, the next advance starts in the same place.
      this.space.soil((start + position + 1) * clusterBytes);
      await image.file.write((start + position) * clusterBytes, this.buildBlock(index, start, plan.end));
    }
    // From here on nothing awaits, so a commit sees all of it or none.
    if (plan.tableClusters > 0)
      this.moveTable((start + plan.blocks.length) * clusterBytes, plan.tableClusters * clusterBytes);
    for (const [position, index] of plan.blocks.entries()) {
      refcounts.pointers.set(index, (start + position) * clusterBytes, false);
      image.metadata.add(start + position);
    }
    this.cluster = plan.end;
    return { first: plan.end - count, count };
  }

  /** The new structures need counting too, so this repeats until they cover themselves. */
  private plan(count: number): Plan {
    const { refcountsPerBlock } = this.image.geometry;
    let plan: Plan = { blocks: [], tableClusters: 0, end: this.cluster + count };
    for (;;) {
      const blockCount = Math.ceil(plan.end / refcountsPerBlock);
      const blocks: number[] = [];
      for (let index = Math.floor(this.cluster / refcountsPerBlock); index < blockCount; index++) {
        if (this.refcounts.pointers.offsetAt(index) === 0) blocks.push(index);
      }
      const tableClusters = this.tableClustersFor(blockCount);
      const end = this.cluster + blocks.length + tableClusters + count;
      if (end === plan.end) return plan;
      plan = { blocks, tableClusters, end };
    }
  }

  private tableClustersFor(blockCount: number): number {
    const { entryCount } = this.refcounts.pointers;
    if (blockCount <= entryCount) return 0;
    if (blockCount * POINTER_BYTES > Limit.refcountTableBytes) {
      throw new EngineError(
        'EFBIG',
        `${this.image.file.name} cannot grow: its refcount table has reached the limit of 8 MiB.`,
      );
    }
    return this.image.geometry.clustersFor(
      Math.min(Limit.refcountTableBytes, Math.max(blockCount, 2 * entryCount) * POINTER_BYTES),
    );
  }

  /** A block that counts its share of the clusters from `start` to `end` once. */
  private buildBlock(index: number, start: number, end: number): Buffer {
    const { clusterBytes, refcountsPerBlock, refcountBits } = this.image.geometry;
    const block = Buffer.alloc(clusterBytes);
    const base = index * refcountsPerBlock;
    for (let cluster = Math.max(start, base); cluster < Math.min(end, base + refcountsPerBlock); cluster++) {
      setRefcount(block, cluster - base, refcountBits, 1);
    }
    return block;
  }

  private moveTable(offset: number, length: number): void {
    const { pointers } = this.refcounts;
    this.freeTable(pointers.hostOffset, pointers.entryCount * POINTER_BYTES);
    pointers.grow(length / POINTER_BYTES, offset);
    this.image.noteMetadata(offset, length);
  }
}
