import { EngineError } from '../../../../config/errors.js';

const PAGE_CLUSTERS = 4096;
const MAX_NARROW_COUNT = 0xffff;
const MAX_MEMORY_BYTES = 1024 * 1024 * 1024;

/** A number for each cluster of a file, 0 at first. It takes memory only near the clusters that have one. */
export class ClusterCounts {
  /** One past the last cluster that was given a number. */
  end = 0;
  private readonly pages = new Map<number, Uint16Array | Float64Array>();
  private memoryBytes = 0;

  constructor(private readonly filename: string) {}

  get(cluster: number): number {
    return this.pages.get(Math.floor(cluster / PAGE_CLUSTERS))?.[cluster % PAGE_CLUSTERS] ?? 0;
  }

  /** Returns the sum. */
  add(cluster: number, amount: number): number {
    const pageIndex = Math.floor(cluster / PAGE_CLUSTERS);
    let page = this.pages.get(pageIndex) ?? this.install(pageIndex, new Uint16Array(PAGE_CLUSTERS));
    const sum = page[cluster % PAGE_CLUSTERS]! + amount;
    if (sum > MAX_NARROW_COUNT && page instanceof Uint16Array) {
      page = this.install(pageIndex, Float64Array.from(page));
    }
    page[cluster % PAGE_CLUSTERS] = sum;
    this.end = Math.max(this.end, cluster + 1);
    return sum;
  }

  /** Short runs of clusters, in no order, outside which every number is 0. */
  *runs(): Generator<[first: number, end: number]> {
    for (const index of this.pages.keys()) yield [index * PAGE_CLUSTERS, (index + 1) * PAGE_CLUSTERS];
  }

  private install<Page extends Uint16Array | Float64Array>(index: number, page: Page): Page {
    this.memoryBytes += page.byteLength;
    if (this.memoryBytes > MAX_MEMORY_BYTES) {
      throw new EngineError('EFBIG', `${this.filename} has too many clusters to check in 1 GiB of memory.`);
    }
    this.pages.set(index, page);
    return page;
  }
}
