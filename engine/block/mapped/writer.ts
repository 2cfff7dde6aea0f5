import { EngineError } from '../../../config/errors.js';
import type { IoBuffer } from '../../aio/buffer.js';
import { concurrently } from '../../concurrency.js';
import { alignDown, alignUp } from '../offsets.js';
import { getSize, setSize } from '../size.js';
import { ClusterLocks } from './cluster-locks.js';
import { type MappedDriver, PARALLEL_RUNS } from './driver.js';
import { type Allocation, type ClearMode, type FormatWriter, Kind, type Mapping } from './format.js';

/** The most that one allocation, or one task of the CPU pool, takes on. At least one cluster goes in. */
const RUN_BYTES = 2 * 1024 * 1024;
const COMPRESSION_BATCH_BYTES = 512 * 1024;
const PARALLEL_COMPRESSIONS = 8;

type Overwrite = [offset: number, hostOffset: number, piece: IoBuffer];

/** Every change to a mapped image that needs its tables: allocation with copy-on-write, zeroing, resizing. */
export class MappedWriter {
  haltedBy: Error | undefined;
  private readonly locks: ClusterLocks;
  /** Nothing may be allocated from here on. It runs ahead of the size while the disk grows. */
  private limit: number;
  private hasBegun: boolean;
  private beginning: Promise<void> | undefined;
  private lastBatch: Promise<unknown> = Promise.resolve();

  constructor(
    private readonly driver: MappedDriver,
    private readonly format: FormatWriter,
    private readonly map: (offset: number, length: number) => Promise<Mapping>,
  ) {
    this.locks = new ClusterLocks(driver.layout.clusterBytes);
    this.limit = getSize(driver.size);
    this.hasBegun = format.begin === undefined;
  }

  /** Whether any thread may change data in place without asking. */
  get allowsOverwrites(): boolean {
    return this.hasBegun && this.haltedBy === undefined;
  }

  async write(offset: number, buffer: IoBuffer): Promise<void> {
    const { driver } = this;
    const inPlace: Overwrite[] = [];
    let side: number | undefined;
    try {
      await this.locked(offset, buffer.length, () => {
        // Only now: the lock's last holder may have been waiting for the epoch to end.
        side = driver.epochs.enter();
        return this.allocateRuns(offset, buffer, inPlace);
      });
      // Outside the lock, so that the writes that queued up behind one allocation run side by side.
      if (inPlace.length === 0) return;
      await concurrently(PARALLEL_RUNS, async (add) => {
        for (const overwrite of inPlace) await add(driver.writeData(...overwrite));
      });
    } finally {
      if (side !== undefined) driver.epochs.leave(side);
    }
  }

  /** Resolves to false, having done nothing, if it could only write zeroes. */
  async clear(offset: number, length: number, mode: ClearMode): Promise<boolean> {
    if (!this.format.canClear(mode)) return false;
    await this.clearRange(offset, offset + length, mode);
    return true;
  }

  async writeCompressed(offset: number, buffer: IoBuffer): Promise<void> {
    const { clusterBytes } = this.driver.layout;
    const end = offset + buffer.length;
    if (offset % clusterBytes !== 0 || (end % clusterBytes !== 0 && end !== this.limit)) {
      throw new EngineError(
        'EINVAL',
        `A compressed write must cover whole clusters of ${clusterBytes} bytes.`,
      );
    }
    // In pieces, a later write could overtake a part of this one.
    if (this.driver.layout.isStream) return this.compressBatch(offset, buffer);
    const batchBytes = alignUp(COMPRESSION_BATCH_BYTES, clusterBytes);
    await concurrently(PARALLEL_COMPRESSIONS, async (add) => {
      for (let done = 0; done < buffer.length; done += batchBytes) {
        await add(
          this.compressBatch(offset + done, buffer.slice(done, Math.min(batchBytes, buffer.length - done))),
        );
      }
    });
  }

  async resize(wanted: number): Promise<void> {
    const { driver, format } = this;
    if (this.haltedBy !== undefined) throw this.haltedBy;
    if (!this.hasBegun) await this.begin();
    const oldSize = getSize(driver.size);
    const size = await format.prepareSize!(wanted);
    this.limit = size;
    try {
      if (size < oldSize) setSize(driver.size, size);
      // The last cluster's tail, and a longer backing node, would otherwise show through.
      else await this.zeroWhatShows(oldSize, size, (start, end) => this.clearRange(start, end, 'unmap'));
      await this.locks.hold(Math.min(size, oldSize), Math.abs(size - oldSize), () => format.setSize!(size));
      setSize(driver.size, size);
    } finally {
      this.limit = getSize(driver.size);
    }
  }

  private locked<T>(offset: number, length: number, action: () => Promise<T>): Promise<T> {
    return this.locks.hold(offset, length, () => {
      if (this.haltedBy !== undefined) throw this.haltedBy;
      if (offset + length > alignUp(this.limit, this.driver.layout.clusterBytes)) {
        throw new EngineError('EINVAL', `The disk shrank under a request at offset ${offset}.`);
      }
      return this.hasBegun ? action() : this.begin().then(action);
    });
  }

  private begin(): Promise<void> {
    return (this.beginning ??= this.format.begin!()
      .then(() => {
        this.hasBegun = true;
        this.driver.published.clear();
      })
      .finally(() => (this.beginning = undefined)));
  }

  /** Allocates and writes what needs new room, and leaves the rest in `inPlace`. */
  private allocateRuns(offset: number, buffer: IoBuffer, inPlace: Overwrite[]): Promise<void> {
    const { clusterBytes } = this.driver.layout;
    return concurrently(PARALLEL_RUNS, async (add) => {
      for (let done = 0; done < buffer.length;) {
        const [at, rest] = [offset + done, buffer.length - done];
        const mapping = await this.map(at, rest);
        let { length } = mapping;
        if (mapping.kind === Kind.writableData) {
          inPlace.push([at, mapping.hostOffset, buffer.slice(done, length)]);
        } else {
          const runEnd = alignDown(at, clusterBytes) + Math.max(clusterBytes, RUN_BYTES);
          const allocation = await this.format.allocate(at, Math.min(rest, runEnd - at));
          length = Math.min(rest, allocation.end - at);
          await add(this.fill(allocation, at, buffer.slice(done, length)));
        }
        done += length;
      }
    });
  }

  /** Writes `piece` into new room, with the old contents around it, and then makes the image point there. */
  private async fill(allocation: Allocation, offset: number, piece: IoBuffer): Promise<void> {
    const { driver } = this;
    const { start, end, hostOffset } = allocation;
    // Zeroes in the file decrypt to noise.
    const zeroed = allocation.zeroed && driver.layout.encryption === undefined;
    const pieceEnd = offset + piece.length;
    try {
      const from = zeroed && (await this.readsAsZero(start, offset)) ? offset : start;
      const to = zeroed && (await this.readsAsZero(pieceEnd, end)) ? pieceEnd : end;
      if (to - from === piece.length) {
        await driver.writeData(from, hostOffset + from - start, piece);
      } else {
        await driver.thread.aio.buffers.borrow(to - from, async (whole) => {
          await driver.readPadded(from, whole.slice(0, offset - from));
          await driver.readPadded(pieceEnd, whole.slice(pieceEnd - from));
          whole.copyFrom(piece, offset - from);
          await driver.writeData(from, hostOffset + from - start, whole);
        });
      }
      await allocation.commit();
    } catch (error) {
      allocation.abort();
      throw error;
    }
  }

  private async readsAsZero(start: number, end: number): Promise<boolean> {
    if (start === end) return true;
    const mapping = this.driver.published.lookup(start, end - start) ?? (await this.map(start, end - start));
    return mapping.length === end - start && this.showsNothing(start, mapping);
  }

  private showsNothing(offset: number, { kind }: Mapping): boolean {
    return kind === Kind.zero || (kind === Kind.absent && offset >= this.driver.backedBytes);
  }

  private async clearRange(start: number, end: number, mode: ClearMode): Promise<void> {
    const { granuleBytes, clusterBytes } = this.driver.layout;
    const wholeEnd = (): number =>
      end === this.limit ? alignUp(end, clusterBytes) : alignDown(end, granuleBytes);
    for (let at = start; at < end;) {
      const length = wholeEnd() - at;
      const isWhole = at % granuleBytes === 0 && length > 0;
      const clear = async (): Promise<number> => {
        // The disk may have grown meanwhile, and then the rest of its last cluster is not ours to clear.
        const rest = Math.min(length, wholeEnd() - at);
        return rest > 0 ? this.format.clear(at, rest, mode) : 0;
      };
      const cleared = isWhole ? await this.locked(at, length, clear) : 0;
      const next =
        cleared > 0 ? at + cleared : Math.min(end, alignUp(at + 1, isWhole ? clusterBytes : granuleBytes));
      if (cleared === 0 && mode !== 'discard')
        await this.zeroWhatShows(at, next, (from, to) => this.writeZeroes(from, to));
      at = next;
    }
  }

  /** Calls `zero` for each run of a range that does not already read as zeroes. */
  private async zeroWhatShows(
    start: number,
    end: number,
    zero: (start: number, end: number) => Promise<void>,
  ): Promise<void> {
    for (let at = start; at < end;) {
      const mapping = await this.map(at, end - at);
      const { backedBytes, layout } = this.driver;
      const shownEnd = mapping.kind === Kind.absent ? alignUp(backedBytes, layout.clusterBytes) : end;
      if (!this.showsNothing(at, mapping)) await zero(at, Math.min(at + mapping.length, shownEnd));
      at += mapping.length;
    }
  }

  private writeZeroes(start: number, end: number): Promise<void> {
    return this.driver.thread.aio.buffers.borrow(end - start, (zeroes) => {
      zeroes.zero();
      return this.write(start, zeroes);
    });
  }

  private compressBatch(offset: number, data: IoBuffer): Promise<void> {
    const { thread, layout } = this.driver;
    const { clusterBytes } = layout;
    const paddedBytes = alignUp(data.length, clusterBytes);
    const starts = Array.from({ length: paddedBytes / clusterBytes }, (_, index) => index * clusterBytes);
    const spread = layout.isStream ? 2 : 1;
    const previous = layout.isStream ? this.lastBatch : undefined;
    const batch = thread.aio.buffers.borrow((1 + spread) * paddedBytes, async (both) => {
      const [input, output] = [both.slice(0, paddedBytes), both.slice(paddedBytes)];
      input.copyFrom(data);
      input.slice(data.length).zero();
      const lengths = await thread.port.compute({
        codec: layout.codec!,
        direction: 'compress',
        input: input.toRecord(),
        output: output.toRecord(),
        pieces: starts.map((start) => ({
          inputStart: start,
          inputLength: clusterBytes,
          outputStart: spread * start,
          outputLength: spread * clusterBytes - 1,
        })),
      });
      await previous;
      await concurrently(PARALLEL_RUNS, async (add) => {
        for (const [index, start] of starts.entries()) {
          const stored = output.slice(spread * start, lengths[index]);
          const plain = data.slice(start, Math.min(clusterBytes, data.length - start));
          const at = offset + start;
          await add(
            stored.length === 0
              ? this.write(at, plain)
              : this.locked(at, clusterBytes, () => this.format.storeCompressed!(at, stored)),
          );
        }
      });
    });
    this.lastBatch = batch.catch(() => undefined);
    return batch;
  }
}
