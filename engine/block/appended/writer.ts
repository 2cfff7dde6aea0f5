import { EngineError } from '../../../config/errors.js';
import type { IoBuffer } from '../../aio/buffer.js';
import type { BufferPool } from '../../aio/buffer-pool.js';
import { coalesce, concurrently, Mutex } from '../../concurrency.js';
import type { ImageFile } from '../image-file.js';
import { PARALLEL_RUNS } from '../mapped/driver.js';
import { FileSpace } from '../mapped/file-space.js';
import {
  type Allocation,
  type ClearMode,
  type FormatHost,
  type FormatWriter,
  Kind,
} from '../mapped/format.js';
import type { BlockNode } from '../node.js';
import { alignUp } from '../offsets.js';
import type { AppendSpec, TableWrite } from './spec.js';
import type { BlockTables } from './tables.js';

export interface AppendedFile {
  node: BlockNode;
  buffers: BufferPool;
  host: FormatHost;
}

/**
 * Appends blocks, and keeps the entries that point to them in memory until a flush. The data is made durable first,
 * so a crash at any moment costs only room at the end of the file, which the next writer uses again.
 * A block never moves and is never freed.
 */
export class AppendingWriter implements FormatWriter {
  readonly begin: FormatWriter['begin'];
  readonly storeCompressed: FormatWriter['storeCompressed'];
  readonly flush = coalesce(() => this.writeBack());
  private readonly file: ImageFile;
  private readonly blockBytes: number;
  private readonly space: FileSpace;
  private readonly spaceMutex = new Mutex();
  private readonly tableMutex = new Mutex();
  private hasGrown = false;
  private failure: EngineError | undefined;

  constructor(
    private readonly target: AppendedFile,
    private readonly tables: BlockTables,
    private readonly spec: AppendSpec,
    private usedBytes: number,
  ) {
    this.file = tables.layout.file;
    this.blockBytes = tables.layout.spec.blockBytes;
    this.space = new FileSpace(target.node);
    if (spec.begin) {
      this.begin = async () => {
        await spec.begin!();
        // It may have added to the file, as when a lost footer is put back.
        this.space.soil(target.node.size);
      };
    }
    if (spec.compressed) this.storeCompressed = (offset, stored) => this.appendCompressed(offset, stored);
  }

  async allocate(offset: number, length: number): Promise<Allocation> {
    const { blockBytes, spec, tables } = this;
    const block = Math.floor(offset / blockBytes);
    const prefixBytes = spec.blockPrefix?.length ?? 0;
    const runEnd = offset + (await tables.map(offset, length)).length;
    const count = prefixBytes > 0 ? 1 : tables.countInSlice(block, Math.ceil(runEnd / blockBytes) - block);
    await this.provideTable(block);
    const room = await this.take(prefixBytes + count * blockBytes);
    if (spec.blockPrefix !== undefined) await this.file.write(room, spec.blockPrefix);
    const hostOffset = room + prefixBytes;
    return {
      start: block * blockBytes,
      end: (block + count) * blockBytes,
      hostOffset,
      zeroed: true,
      commit: () =>
        this.point(block, count, (bytes, at, index) => {
          spec.encode(bytes, at, hostOffset + index * blockBytes);
        }),
      abort: () => undefined,
    };
  }

  canClear(mode: ClearMode): boolean {
    return mode === 'discard' || this.spec.encodeZero !== undefined || !this.tables.layout.spec.isOverlay;
  }

  async clear(offset: number, length: number, mode: ClearMode): Promise<number> {
    const { tables, blockBytes, spec } = this;
    const { node } = this.target;
    const mapping = await tables.map(offset, length);
    if (mapping.kind === Kind.writableData) {
      // The last block may be stored short, with metadata straight after it.
      const inDisk = Math.min(mapping.length, tables.layout.spec.size - offset);
      const inFile = Math.min(inDisk, node.size - mapping.hostOffset);
      if (mode === 'discard') await node.discard(mapping.hostOffset, inFile);
      else await node.writeZeroes(mapping.hostOffset, inFile, { mayUnmap: mode === 'unmap' });
      return mapping.length;
    }
    const showsNothing =
      mapping.kind === Kind.absent ? !tables.layout.spec.isOverlay : mapping.kind === Kind.zero;
    if (showsNothing || mode === 'discard') return mapping.length;
    if (spec.encodeZero === undefined) return 0;
    const block = offset / blockBytes;
    const count = tables.countInSlice(block, mapping.length / blockBytes);
    await this.provideTable(block);
    await this.point(block, count, spec.encodeZero);
    return count * blockBytes;
  }

  async close(): Promise<void> {
    if (!this.hasGrown) return;
    await this.flush();
    const { node } = this.target;
    if (this.spec.finish !== undefined) await this.spec.finish(this.usedBytes);
    else if (node.resizable) await node.truncate(alignUp(this.usedBytes, 512));
  }

  /** Room is taken in the order of the calls, as long as the tables exist. */
  private async appendCompressed(offset: number, stored: IoBuffer): Promise<void> {
    const compressed = this.spec.compressed!;
    const { node, buffers } = this.target;
    const block = offset / this.blockBytes;
    const prefix = compressed.prefix?.(block, stored.length) ?? new Uint8Array();
    const length = alignUp(prefix.length + stored.length, compressed.alignmentBytes);
    await this.provideTable(block);
    const room = await this.take(length, (end) => alignUp(end, compressed.alignmentBytes));
    await buffers.borrow(length, (record) => {
      record.copyFrom(prefix);
      record.copyFrom(stored, prefix.length);
      record.slice(prefix.length + stored.length).zero();
      return node.write(room, record);
    });
    await this.point(block, 1, (bytes, at) => {
      compressed.encode(bytes, at, room, stored.length);
    });
  }

  private point(block: number, count: number, encode: Parameters<BlockTables['change']>[2]): Promise<void> {
    return this.tables.change(block, count, encode, () => {
      this.target.host.changed(block * this.blockBytes, count * this.blockBytes);
    });
  }

  private async provideTable(block: number): Promise<void> {
    const { tables } = this;
    const { layout } = tables;
    if (tables.hasTable(block)) return;
    await this.tableMutex.run(async () => {
      if (tables.hasTable(block)) return;
      const offsets = await Promise.all(layout.copies.map(() => this.take(layout.tableBytes)));
      tables.addTable(layout.tableOf(block), offsets);
    });
  }

  /** New room, which reads as zeroes. */
  private take(length: number, align = (end: number): number => this.spec.align(end)): Promise<number> {
    const { spec, space } = this;
    const { node } = this.target;
    return this.spaceMutex.run(async () => {
      const start = align(this.usedBytes);
      const end = start + length;
      if (end > spec.limitBytes) {
        const problem = `its tables cannot point past ${spec.limitBytes} bytes. Convert it to a new image`;
        throw new EngineError('ENOSPC', `${node.filename} is full: ${problem}.`);
      }
      await (spec.makeRoom?.(start, end) ?? space.provide(start, end));
      const staleEnd = Math.min(end, space.zeroedFrom);
      if (start < staleEnd) await node.writeZeroes(start, staleEnd - start);
      this.usedBytes = end;
      this.hasGrown = true;
      return start;
    });
  }

  private async writeBack(): Promise<void> {
    if (this.failure !== undefined) throw this.failure;
    const { writes, finish } = this.tables.takeChanges();
    let written = false;
    try {
      if (writes.length > 0) await this.spec.beforeTables?.(this.usedBytes);
      // The data, and the zeroes of new tables, must be on disk before the entries that rely on them.
      await this.flushFile();
      if (writes.length > 0) {
        await (this.spec.writeTables?.(writes) ?? this.writeTables(writes));
        await this.flushFile();
      }
      written = true;
    } finally {
      finish(written);
    }
  }

  private writeTables(writes: TableWrite[]): Promise<void> {
    return concurrently(PARALLEL_RUNS, async (add) => {
      for (const { offset, bytes } of writes) await add(this.file.write(offset, bytes));
    });
  }

  /** After a failed flush the data may be gone, even if the next one succeeds. No entry may then point to it. */
  private async flushFile(): Promise<void> {
    try {
      await this.target.node.flush();
    } catch (error) {
      this.failure = EngineError.from(error);
      this.target.host.halt(this.failure);
      throw error;
    }
  }
}
