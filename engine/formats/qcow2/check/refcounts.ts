import { readU64BE } from '../../../block/image-file.js';
import type { RepairMode } from '../../../block/image-format.js';
import { POINTER_BYTES } from '../geometry.js';
import { writeHeaderFields } from '../header.js';
import { getRefcount, setRefcount } from '../refcount-block.js';
import { encodePointers, planRefcounts } from '../refcount-layout.js';
import { type Audit, hex } from './audit.js';
import { ClusterCounts } from './cluster-counts.js';

const CLUSTERS_PER_STEP = 16384;

/** The refcounts in the file, held against the references that a scan has counted. */
export class StoredRefcounts {
  /** Whether the table and its blocks can be corrected where they are. */
  usable = true;
  /** The offsets of the sound blocks, by their place in the table. */
  private readonly blocks = new Map<number, number>();
  private readonly ownClusters: number[] = [];
  /** One more than the stored refcount, for each cluster where that is wrong. */
  private readonly wrong: ClusterCounts;

  constructor(private readonly audit: Audit) {
    this.wrong = new ClusterCounts(audit.file.name);
  }

  /** The refcount that the file had when it was compared. */
  get(cluster: number): number {
    const wrong = this.wrong.get(cluster);
    return wrong === 0 ? this.audit.references.get(cluster) : wrong - 1;
  }

  async compare(): Promise<void> {
    const { geometry, references, pacer } = this.audit;
    await this.readTable();
    for (const index of this.blocks.keys()) {
      await this.visitBlock(index, (cluster, stored) => {
        this.compareOne(cluster, stored);
        return stored;
      });
    }
    for (const [first, end] of references.runs()) {
      for (let cluster = first; cluster < end; cluster++) {
        const isCovered = this.blocks.has(Math.floor(cluster / geometry.refcountsPerBlock));
        if (isCovered || references.get(cluster) === 0) continue;
        this.usable = false;
        this.compareOne(cluster, 0);
      }
      await pacer.pause();
    }
    this.audit.report.imageEndOffset = Math.max(references.end, this.wrong.end) * geometry.clusterBytes;
  }

  /** Every refcount that this writes is right by itself, so a crash may come at any point. */
  async correct(mode: RepairMode): Promise<void> {
    const { references, file } = this.audit;
    for (const index of this.blocks.keys()) {
      await this.visitBlock(index, (cluster, stored) =>
        mode === 'all' ? references.get(cluster) : Math.min(stored, references.get(cluster)),
      );
    }
    await file.flush();
  }

  /** Writes new structures behind everything in use, the old ones included, and only then points to them. */
  async rebuild(): Promise<void> {
    const { file, header, geometry, references, pacer } = this.audit;
    const { clusterBytes, refcountsPerBlock, refcountBits } = geometry;
    const start = references.end;
    const { tableClusters, blockCount } = planRefcounts(geometry, start);
    for (const cluster of this.ownClusters) references.add(cluster, -1);
    for (let index = 0; index < tableClusters + blockCount; index++) references.add(start + index, 1);
    const blocksOffset = (start + tableClusters) * clusterBytes;
    for (let index = 0; index < blockCount; index++) {
      const block = Buffer.alloc(clusterBytes);
      const first = index * refcountsPerBlock;
      for (let at = 0; at < Math.min(refcountsPerBlock, references.end - first); at++) {
        setRefcount(block, at, refcountBits, references.get(first + at));
        if (at % CLUSTERS_PER_STEP === 0) await pacer.pause();
      }
      await file.write(blocksOffset + index * clusterBytes, block);
    }
    const pointers = encodePointers(geometry, blocksOffset, blockCount, false);
    await file.write(start * clusterBytes, Buffer.concat([pointers], tableClusters * clusterBytes));
    await file.flush();
    header.refcountTableOffset = start * clusterBytes;
    header.refcountTableClusters = tableClusters;
    await writeHeaderFields(file, header, 'refcountTable');
    await file.flush();
  }

  private async readTable(): Promise<void> {
    const { audit } = this;
    const { clusterBytes } = audit.geometry;
    const { refcountTableOffset, refcountTableClusters } = audit.header;
    for (let index = 0; index < refcountTableClusters; index++) {
      if (!this.claim('the refcount table', refcountTableOffset + index * clusterBytes)) return;
    }
    const count = (refcountTableClusters * clusterBytes) / POINTER_BYTES;
    await audit.forEachPointer(refcountTableOffset, count, (piece, at, index) => {
      const offset = readU64BE(piece, at);
      if (offset !== 0 && this.claim(`refcount block ${index}`, offset)) this.blocks.set(index, offset);
    });
  }

  private claim(what: string, offset: number): boolean {
    const { audit } = this;
    const cluster = audit.geometry.clusterAt(offset);
    const problem =
      audit.findMisplacement(offset, 1) ??
      (audit.references.get(cluster) > 0 ? 'overlaps something else' : undefined);
    if (problem !== undefined) {
      this.usable = false;
      audit.noteCorruption(`${what} at ${hex(offset)} ${problem}`);
      return false;
    }
    audit.references.add(cluster, 1);
    this.ownClusters.push(cluster);
    return true;
  }

  /** Stores what `visit` returns. As in QEMU, a refcount beyond the end of the file is of no account. */
  private async visitBlock(index: number, visit: (cluster: number, stored: number) => number): Promise<void> {
    const { file, geometry, references, pacer } = this.audit;
    const { refcountsPerBlock, refcountBits } = geometry;
    const first = index * refcountsPerBlock;
    const end = Math.max(geometry.clustersFor(file.size), references.end);
    if (first >= end) return;
    const offset = this.blocks.get(index)!;
    const block = await file.read(offset, geometry.clusterBytes);
    let changed = false;
    for (let at = 0; at < Math.min(refcountsPerBlock, end - first); at++) {
      if (at % CLUSTERS_PER_STEP === 0) await pacer.pause();
      const stored = getRefcount(block, at, refcountBits);
      const wanted = visit(first + at, stored);
      if (wanted === stored) continue;
      setRefcount(block, at, refcountBits, wanted);
      changed = true;
    }
    if (changed) await file.write(offset, block);
  }

  private compareOne(cluster: number, stored: number): void {
    const counted = this.audit.references.get(cluster);
    if (stored === counted) return;
    this.wrong.add(cluster, stored + 1);
    const text = `cluster ${cluster} refcount=${stored} reference=${counted}`;
    if (stored > counted) this.audit.noteLeak(text);
    else this.audit.noteCorruption(text);
  }
}
