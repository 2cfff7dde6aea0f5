// Walks all of an image's tables: before it is opened for writing, and for `engine img check`.
import { firstIndexWhere } from '../../search.js';
import { CorruptImageError, type ImageFile } from '../image-file.js';
import type { CheckReport, RepairMode } from '../image-format.js';
import { Kind } from '../mapped/format.js';
import { BlockLayout } from './layout.js';
import type { AppendedSpec, Place } from './spec.js';

const PIECE_BYTES = 256 * 1024;
const MAX_FINDINGS = 100;
const CHUNK_SLOTS = 4096;
/** 128 MiB. Blocks in any further part of the file are not compared with each other. */
const MAX_CHUNKS = 8192;
const ZEROES = Buffer.alloc(PIECE_BYTES);

export class Survey {
  /** Where the last thing that is in use ends. */
  usedBytes = 0;
  corruptions = 0;
  allocated = 0;
  fragmented = 0;
  compressed = 0;
  readonly findings: string[] = [];
  /** In order. */
  private tableOffsets = new Float64Array();
  /** The file in slots of a block's length. A slot has 1 more than the sector in it at which a block starts. */
  private readonly chunks = new Map<number, Uint32Array>();
  private previousEnd = 0;
  private lastRead: { offset: number; bytes: Buffer } = { offset: 0, bytes: Buffer.alloc(0) };

  /** It stops at the first damage unless it is to be `thorough`. */
  static async of(layout: BlockLayout, thorough: boolean): Promise<Survey> {
    const survey = new Survey(layout, thorough);
    for (const { offset, length } of layout.regions) survey.use(offset + length);
    // Tables that share their room are not walked, so the work is bounded by the size of the file.
    if (survey.checkDirectory()) await survey.checkBlocks();
    return survey;
  }

  private constructor(
    private readonly layout: BlockLayout,
    private readonly thorough: boolean,
  ) {}

  private checkDirectory(): boolean {
    const { layout } = this;
    if (layout.directory === undefined) return true;
    const offsets: number[] = [];
    for (let table = 0; table < layout.tableCount; table++) {
      for (const copy of layout.copies) {
        const offset = layout.tableOffset(table, copy);
        if (offset === 0) continue;
        const problem = layout.tableProblem(table, copy);
        if (problem === undefined) offsets.push(offset);
        else this.report(problem);
      }
    }
    this.tableOffsets = Float64Array.from(offsets).sort();
    let end = 0;
    for (const offset of this.tableOffsets) {
      if (offset < end) return this.report(`two of its tables overlap at ${offset}`);
      end = offset + layout.tableBytes;
    }
    this.use(end);
    return true;
  }

  private async checkBlocks(): Promise<void> {
    const { layout } = this;
    const { entryCount, entryBytes } = layout.spec.table;
    for (let block = 0; block < layout.listedCount;) {
      const table = layout.tableOf(block);
      const offset = layout.tableOffset(table, 0);
      if (offset === 0 || layout.tableProblem(table, 0) !== undefined) {
        block += entryCount;
        continue;
      }
      const first = layout.entryOf(block);
      const start = (first % entryCount) * entryBytes;
      const bytes = await this.read(offset + start, Math.min(PIECE_BYTES, layout.tableBytes - start));
      if (layout.directory !== undefined && bytes.equals(ZEROES.subarray(0, bytes.length))) {
        block += bytes.length / entryBytes;
        continue;
      }
      for (; block < layout.listedCount; block++) {
        const at = (layout.entryOf(block) - first) * entryBytes;
        if (at >= bytes.length) break;
        const place = layout.placeOf(block, bytes, at);
        if (typeof place === 'string') this.report(place);
        else if (place.kind === Kind.data || place.kind === Kind.compressed) this.checkBlock(block, place);
      }
    }
  }

  /** Small tables often lie end to end, and are then read many at a time. */
  private async read(offset: number, length: number): Promise<Buffer> {
    const skip = offset - this.lastRead.offset;
    const { bytes } = this.lastRead;
    if (skip >= 0 && skip + length <= bytes.length) return bytes.subarray(skip, skip + length);
    this.lastRead = {
      offset,
      bytes: await this.layout.file.read(offset, skip === bytes.length ? PIECE_BYTES : length),
    };
    return this.lastRead.bytes.subarray(0, length);
  }

  private checkBlock(block: number, { kind, hostOffset, storedBytes = 0 }: Place): void {
    const { blockBytes } = this.layout.spec;
    this.allocated++;
    if (kind === Kind.compressed) {
      this.compressed++;
      this.use(Math.min(this.layout.file.size, hostOffset + storedBytes));
      return;
    }
    if (this.previousEnd !== 0 && hostOffset !== this.previousEnd) this.fragmented++;
    this.previousEnd = hostOffset + blockBytes;
    this.use(this.previousEnd);
    const other = this.overlapsTable(hostOffset) ? 'a table' : !this.claim(hostOffset) && 'other data';
    if (other) this.report(`the data for offset ${block * blockBytes} overlaps ${other}`);
  }

  private overlapsTable(hostOffset: number): boolean {
    const { tableOffsets, layout } = this;
    const low = firstIndexWhere(
      tableOffsets.length,
      (index) => tableOffsets[index]! + layout.tableBytes > hostOffset,
    );
    return low < tableOffsets.length && tableOffsets[low]! < hostOffset + layout.spec.blockBytes;
  }

  /** False if another block has some of that room. */
  private claim(hostOffset: number): boolean {
    const { blockBytes } = this.layout.spec;
    const slot = Math.floor(hostOffset / blockBytes);
    const mark = (hostOffset % blockBytes) / 512 + 1;
    const after = this.markAt(slot + 1);
    if (this.markAt(slot) !== 0 || this.markAt(slot - 1) > mark || (after !== 0 && after < mark))
      return false;
    const key = Math.floor(slot / CHUNK_SLOTS);
    if (!this.chunks.has(key) && this.chunks.size < MAX_CHUNKS)
      this.chunks.set(key, new Uint32Array(CHUNK_SLOTS));
    this.chunks.get(key)?.set([mark], slot % CHUNK_SLOTS);
    return true;
  }

  private markAt(slot: number): number {
    return this.chunks.get(Math.floor(slot / CHUNK_SLOTS))?.[slot % CHUNK_SLOTS] ?? 0;
  }

  private use(end: number): void {
    this.usedBytes = Math.max(this.usedBytes, end);
  }

  private report(problem: string): false {
    if (!this.thorough) throw new CorruptImageError(this.layout.file, problem);
    if (this.corruptions++ < MAX_FINDINGS) this.findings.push(`ERROR ${problem}`);
    return false;
  }
}

/** Whole blocks after the last thing in use count as leaks, and are all that a repair takes away. */
export async function checkAppended(
  file: ImageFile,
  spec: AppendedSpec,
  repair: RepairMode | undefined,
): Promise<CheckReport> {
  const layout = await BlockLayout.read(file, spec);
  const { usedBytes, corruptions, allocated, fragmented, compressed, findings } = await Survey.of(
    layout,
    true,
  );
  const leaks = corruptions > 0 ? 0 : Math.max(0, Math.floor((file.size - usedBytes) / spec.blockBytes));
  if (leaks > 0) findings.push(`Leaked ${file.size - usedBytes} bytes at the end of the image`);
  const repairs = leaks > 0 && repair !== undefined;
  if (repairs) {
    await file.truncate(usedBytes);
    await file.flush();
  }
  return {
    corruptions,
    corruptionsFixed: 0,
    leaks: repairs ? 0 : leaks,
    leaksFixed: repairs ? leaks : 0,
    imageEndOffset: usedBytes,
    totalClusters: layout.blockCount,
    allocatedClusters: allocated,
    fragmentedClusters: fragmented,
    compressedClusters: compressed,
    findings,
  };
}
