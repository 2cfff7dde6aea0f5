import { EngineError } from '../../../config/errors.js';
import type { IoBuffer } from '../../aio/buffer.js';
import { concurrently } from '../../concurrency.js';
import { CorruptImageError } from '../image-file.js';
import { alignDown, alignUp } from '../offsets.js';
import { getSize } from '../size.js';
import type { MappedDriver } from './driver.js';
import { Kind, type MappedFormat } from './format.js';

const MIB = 1024 * 1024;
/** One task of the CPU pool. At least one cluster goes in. */
const BATCH_BYTES = MIB;
const PARALLEL_BATCHES = 4;
const MAX_AHEAD_BYTES = 4 * MIB;
const CACHE_BYTES = 16 * MIB;
const IDLE_MS = 5000;

interface Cluster {
  guestOffset: number;
  hostOffset: number;
  storedBytes: number;
}

/** Clusters that were expanded together, and stay or go together. */
interface Batch {
  readonly clusters: Cluster[];
  readonly output: IoBuffer;
  /** For each cluster, what went wrong, if anything did. */
  readonly failures: Promise<(EngineError | undefined)[]>;
  users: number;
}

/** Reads an image's compressed clusters on its home thread: in parallel, ahead of a sequential reader, and cached. */
export class Decompressor {
  /** Oldest first. */
  private readonly batches = new Set<Batch>();
  private readonly byHostOffset = new Map<number, { batch: Batch; index: number }>();
  private readonly batchBytes: number;
  private cachedBytes = 0;
  private idleTimer: NodeJS.Timeout | undefined;
  private lastEnd = 0;
  private sequentialBytes = 0;
  private aheadUntil = 0;
  private batchesAhead = 0;

  constructor(
    private readonly driver: MappedDriver,
    private readonly format: MappedFormat,
  ) {
    this.batchBytes = alignUp(BATCH_BYTES, driver.layout.clusterBytes);
  }

  /** The caller is inside an epoch. The range was compressed a moment ago, and need not be now. */
  read(offset: number, buffer: IoBuffer): Promise<void> {
    const end = offset + buffer.length;
    return concurrently(PARALLEL_BATCHES, async (add) => {
      for (let at = offset; at < end;) {
        const next = Math.min(end, alignUp(at + 1, this.batchBytes));
        await add(this.readBatch(at, buffer.slice(at - offset, next - at)));
        at = next;
      }
      this.readAhead(offset, end);
    });
  }

  /** Drops everything, because the room of compressed data may be about to hold other data. */
  forget(): void {
    for (const batch of this.batches) this.drop(batch);
  }

  private async readBatch(offset: number, buffer: IoBuffer): Promise<void> {
    const { clusterBytes } = this.driver.layout;
    const end = offset + buffer.length;
    const clusters = await this.findClusters(offset, end, (at, length) =>
      this.driver.read(at, buffer.slice(at - offset, length)),
    );
    this.expandMissing(clusters);
    const places = clusters.map(({ hostOffset }) => this.byHostOffset.get(hostOffset)!);
    for (const { batch } of places) batch.users++;
    try {
      for (const [position, { batch, index }] of places.entries()) {
        const failure = (await batch.failures)[index];
        if (failure !== undefined) throw failure;
        const { guestOffset } = clusters[position]!;
        const [from, to] = [Math.max(offset, guestOffset), Math.min(end, guestOffset + clusterBytes)];
        buffer.copyFrom(
          batch.output.slice(index * clusterBytes + from - guestOffset, to - from),
          from - offset,
        );
      }
    } finally {
      for (const { batch } of places) this.release(batch);
    }
  }

  private async findClusters(
    start: number,
    end: number,
    onOther?: (offset: number, length: number) => Promise<void>,
  ): Promise<Cluster[]> {
    const { clusterBytes } = this.driver.layout;
    const clusters: Cluster[] = [];
    for (let at = start; at < end;) {
      const { kind, length, hostOffset, storedBytes = 0 } = await this.format.map(at, end - at);
      if (kind === Kind.compressed)
        clusters.push({ guestOffset: alignDown(at, clusterBytes), hostOffset, storedBytes });
      else await onOther?.(at, length);
      at += length;
    }
    return clusters;
  }

  private readAhead(offset: number, end: number): void {
    // Requests that are in flight together arrive a little out of order.
    const isSequential = Math.abs(offset - this.lastEnd) <= 4 * (end - offset);
    this.sequentialBytes = isSequential ? this.sequentialBytes + end - offset : 0;
    this.aheadUntil = Math.max(
      isSequential ? this.aheadUntil : 0,
      alignUp(end, this.driver.layout.clusterBytes),
    );
    this.lastEnd = end;
    const until = Math.min(
      getSize(this.driver.size),
      end + Math.min(MAX_AHEAD_BYTES, 2 * this.sequentialBytes),
    );
    while (this.aheadUntil < until && this.batchesAhead * this.batchBytes < MAX_AHEAD_BYTES) {
      const start = this.aheadUntil;
      this.aheadUntil = alignUp(start + 1, this.batchBytes);
      void this.prefetch(start, Math.min(getSize(this.driver.size), this.aheadUntil));
    }
  }

  private async prefetch(start: number, end: number): Promise<void> {
    const side = this.driver.epochs.enter();
    this.batchesAhead++;
    try {
      await this.expandMissing(await this.findClusters(start, end))?.failures;
    } catch {
      // Whoever reads there will hear of it.
    } finally {
      this.batchesAhead--;
      this.driver.epochs.leave(side);
    }
  }

  private expandMissing(wanted: Cluster[]): Batch | undefined {
    const clusters = wanted.filter(({ hostOffset }) => !this.byHostOffset.has(hostOffset));
    if (clusters.length === 0) return undefined;
    const output = this.driver.thread.aio.buffers.take(clusters.length * this.driver.layout.clusterBytes);
    const failures = this.expand(clusters, output).catch((error: unknown) =>
      clusters.map(() => EngineError.from(error)),
    );
    const batch: Batch = { clusters, output, failures, users: 2 };
    this.batches.add(batch);
    this.cachedBytes += output.length;
    clusters.forEach(({ hostOffset }, index) => this.byHostOffset.set(hostOffset, { batch, index }));
    void failures.then((list) => {
      if (list.some((failure) => failure !== undefined)) this.drop(batch);
      this.release(batch);
      for (const oldest of this.batches)
        if (this.cachedBytes > CACHE_BYTES) this.drop(oldest);
        else break;
    });
    (this.idleTimer ??= setTimeout(this.forget.bind(this), IDLE_MS).unref()).refresh();
    return batch;
  }

  private expand(clusters: Cluster[], output: IoBuffer): Promise<(EngineError | undefined)[]> {
    const { data, thread, layout } = this.driver;
    let inputBytes = 0;
    const pieces = clusters.map(({ guestOffset, hostOffset, storedBytes }, index) => {
      // The length is only an upper bound, which may pass the end of the file.
      const inputLength = Math.min(storedBytes, data.bytesFrom(hostOffset));
      inputBytes += inputLength;
      return {
        inputStart: inputBytes - inputLength,
        inputLength,
        outputStart: index * layout.clusterBytes,
        outputLength: layout.clusterBytes,
        neededLength: Math.min(layout.clusterBytes, getSize(this.driver.size) - guestOffset),
      };
    });
    return thread.aio.buffers.borrow(inputBytes, async (input) => {
      const reads = await Promise.allSettled(
        pieces.map(({ inputStart, inputLength }, index) =>
          inputLength === 0
            ? Promise.resolve()
            : data.read(clusters[index]!.hostOffset, input.slice(inputStart, inputLength)),
        ),
      );
      const lengths = await thread.port.compute({
        codec: layout.codec!,
        direction: 'expand',
        input: input.toRecord(),
        output: output.toRecord(),
        pieces,
      });
      return reads.map((read, index) => {
        if (read.status === 'rejected') return EngineError.from(read.reason);
        if (lengths[index] !== 0) return undefined;
        return new CorruptImageError(
          { name: data.nodeAt(clusters[index]!.hostOffset).filename },
          `the compressed data for offset ${clusters[index]!.guestOffset} is damaged`,
        );
      });
    });
  }

  /** The cache counts as one of a batch's users, and so does its expansion. */
  private drop(batch: Batch): void {
    if (!this.batches.delete(batch)) return;
    this.cachedBytes -= batch.output.length;
    for (const { hostOffset } of batch.clusters) this.byHostOffset.delete(hostOffset);
    this.release(batch);
  }

  private release(batch: Batch): void {
    if (--batch.users === 0) this.driver.thread.aio.buffers.give(batch.output);
  }
}
