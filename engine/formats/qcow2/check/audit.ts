import type { ImageFile } from '../../../block/image-file.js';
import type { CheckReport } from '../../../block/image-format.js';
import { Pacer } from '../../../pacer.js';
import { type Geometry, POINTER_BYTES } from '../geometry.js';
import { geometryOf, type Header } from '../header.js';
import { ClusterCounts } from './cluster-counts.js';

const MAX_FINDINGS = 1000;
const PIECE_BYTES = 256 * 1024;

export interface L2Use {
  /** How many L1 entries point to the table, those of snapshots included. */
  references: number;
  /** Where it starts on the disk, if the active L1 table points to it. */
  guestOffset: number | undefined;
}

/** What one pass over an image has found so far. */
export class Audit {
  readonly geometry: Geometry;
  readonly report: CheckReport;
  readonly pacer = new Pacer();
  /** What the refcounts should be. */
  readonly references: ClusterCounts;
  /** By offset. */
  readonly l2Tables = new Map<number, L2Use>();
  /** The first finding that no repair can cure. The references may then be incomplete. */
  damage: string | undefined;

  constructor(
    readonly file: ImageFile,
    readonly header: Header,
  ) {
    this.geometry = geometryOf(header);
    this.references = new ClusterCounts(file.name);
    this.report = {
      corruptions: 0,
      leaks: 0,
      corruptionsFixed: 0,
      leaksFixed: 0,
      imageEndOffset: 0,
      totalClusters: this.geometry.clustersFor(header.size),
      allocatedClusters: 0,
      fragmentedClusters: 0,
      compressedClusters: 0,
      findings: [],
    };
  }

  noteLeak(text: string): void {
    this.report.leaks++;
    this.note(`Leaked ${text}`);
  }

  noteCorruption(text: string): void {
    this.report.corruptions++;
    this.note(`ERROR ${text}`);
  }

  noteDamage(text: string): void {
    this.damage ??= text;
    this.noteCorruption(text);
  }

  /** Why a table cannot lie there, if it cannot. */
  findMisplacement(offset: number, length: number): string | undefined {
    if (offset + length > this.file.size) return 'reaches past the end of the file';
    return this.geometry.isClusterAligned(offset) ? undefined : 'is not aligned to a cluster';
  }

  /** Visits the 64-bit entries of a table. If `visit` returns true it has changed one, and that is written. */
  async forEachPointer(
    offset: number,
    count: number,
    visit: (piece: Buffer, at: number, index: number) => unknown,
  ): Promise<void> {
    for (let done = 0; done < count * POINTER_BYTES; done += PIECE_BYTES) {
      const piece = await this.file.read(offset + done, Math.min(PIECE_BYTES, count * POINTER_BYTES - done));
      let changed = false;
      for (let at = 0; at < piece.length; at += POINTER_BYTES) {
        if (visit(piece, at, (done + at) / POINTER_BYTES) === true) changed = true;
      }
      if (changed) await this.file.write(offset + done, piece);
      await this.pacer.pause();
    }
  }

  private note(line: string): void {
    const { findings } = this.report;
    if (findings.length < MAX_FINDINGS) findings.push(line);
    else if (findings.length === MAX_FINDINGS) findings.push('Further findings are counted but not listed.');
  }
}

export function hex(offset: number): string {
  return `0x${offset.toString(16)}`;
}
