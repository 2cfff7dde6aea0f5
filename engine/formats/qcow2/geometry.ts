/** The header fields that decide where everything lies. */
export interface Shape {
  clusterBits: number;
  refcountOrder: number;
  extendedL2: boolean;
}

/** The size of an entry of the L1 table or of the refcount table. */
export const POINTER_BYTES = 8;
export const SECTOR_BYTES = 512;

/** All of qcow2's offset arithmetic. */
export class Geometry {
  readonly clusterBits: number;
  readonly clusterBytes: number;
  readonly extendedL2: boolean;
  /** 32 with extended L2 entries, otherwise 1. */
  readonly subclusterCount: number;
  readonly subclusterBytes: number;
  readonly l2EntryBytes: number;
  readonly l2EntryCount: number;
  /** How much of the disk one L2 table maps. */
  readonly l2SpanBytes: number;
  readonly refcountBits: number;
  /** How many clusters one refcount block counts. */
  readonly refcountsPerBlock: number;
  readonly maxRefcount: number;

  constructor({ clusterBits, refcountOrder, extendedL2 }: Shape) {
    this.clusterBits = clusterBits;
    this.clusterBytes = 1 << clusterBits;
    this.extendedL2 = extendedL2;
    this.subclusterCount = extendedL2 ? 32 : 1;
    this.subclusterBytes = this.clusterBytes / this.subclusterCount;
    this.l2EntryBytes = extendedL2 ? 16 : 8;
    this.l2EntryCount = this.clusterBytes / this.l2EntryBytes;
    this.l2SpanBytes = this.l2EntryCount * this.clusterBytes;
    this.refcountBits = 1 << refcountOrder;
    this.refcountsPerBlock = (this.clusterBytes * 8) / this.refcountBits;
    this.maxRefcount = Math.min(Number.MAX_SAFE_INTEGER, 2 ** this.refcountBits - 1);
  }

  /** The index of the cluster that holds an offset, in the disk or in the file. */
  clusterAt(offset: number): number {
    return Math.floor(offset / this.clusterBytes);
  }

  clustersFor(bytes: number): number {
    return Math.ceil(bytes / this.clusterBytes);
  }

  l1IndexAt(guestOffset: number): number {
    return Math.floor(guestOffset / this.l2SpanBytes);
  }

  l1EntriesFor(diskBytes: number): number {
    return Math.ceil(diskBytes / this.l2SpanBytes);
  }

  isClusterAligned(offset: number): boolean {
    return offset % this.clusterBytes === 0;
  }
}
