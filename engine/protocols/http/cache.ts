import type { BufferPool } from '../../aio/buffer-pool.js';
import type { IoBuffer } from '../../aio/buffer.js';
import { alignDown, alignUp } from '../../block/offsets.js';

const PAGE_BYTES = 4096;
/** No segment crosses a multiple of this, so it is also the largest request. */
const REGION_BYTES = 1024 * 1024;
const MAX_STREAMS = 8;
/** Concurrent requests of one sequential reader arrive a little out of order. */
const STREAM_SLACK_BYTES = 64 * 1024;

/** The bytes of one request. Segments never overlap. */
interface Segment {
  start: number;
  end: number;
  buffer: IoBuffer;
  filled: Promise<void>;
  /** Its readers, and the request that fills it. */
  userCount: number;
  hasFailed: boolean;
}

/** A reader that may be sequential. */
interface Stream {
  next: number;
  runBytes: number;
  fetchedTo: number;
}

export interface CacheLimits {
  sizeBytes: number;
  capacityBytes: number;
  readaheadBytes: number;
}

/**
 * One thread's cache of a file that does not change. A random read fetches only its own pages, and a sequential one
 * gets ahead by as much as it has read. Only segments in use can exceed the capacity.
 */
export class RangeCache {
  private readonly regions = new Map<number, Segment[]>();
  /** Least recently used first. */
  private readonly idle = new Set<Segment>();
  private readonly streams: Stream[] = [];
  private heldBytes = 0;
  private idleBytes = 0;

  constructor(
    private readonly pool: BufferPool,
    private readonly limits: CacheLimits,
    private readonly fetch: (offset: number, buffer: IoBuffer) => Promise<void>,
  ) {}

  async read(offset: number, buffer: IoBuffer): Promise<void> {
    const end = offset + buffer.length;
    const segments = this.cover(offset, end);
    this.readAhead(offset, end);
    try {
      for (const { start, end: stop, buffer: held, filled } of segments) {
        await filled;
        const from = Math.max(start, offset);
        buffer.copyFrom(held.slice(from - start, Math.min(stop, end) - from), from - offset);
      }
    } finally {
      for (const segment of segments) this.release(segment);
    }
  }

  /** Requests in flight must have been made to fail. */
  async close(): Promise<void> {
    await Promise.allSettled([...this.regions.values()].flat().map(({ filled }) => filled));
    for (const segment of this.idle) this.evict(segment);
  }

  /** The segments of a range, each held for the caller. Those that are missing are asked for. */
  private cover(offset: number, end: number): Segment[] {
    const segments: Segment[] = [];
    for (let start = alignDown(offset, PAGE_BYTES); start < end; start = segments.at(-1)!.end) {
      const segment = this.segmentAt(start, end);
      if (segment.userCount++ === 0) this.markBusy(segment);
      segments.push(segment);
    }
    return segments;
  }

  private segmentAt(start: number, wantedEnd: number): Segment {
    const region = alignDown(start, REGION_BYTES);
    let end = Math.min(alignUp(wantedEnd, PAGE_BYTES), region + REGION_BYTES, this.limits.sizeBytes);
    for (const other of this.regions.get(region) ?? []) {
      if (other.start > start) end = Math.min(end, other.start);
      else if (other.end > start) return other;
    }
    const buffer = this.pool.take(end - start);
    const segment = { start, end, buffer, filled: this.fetch(start, buffer), userCount: 1, hasFailed: false };
    this.regions.set(region, [...(this.regions.get(region) ?? []), segment]);
    this.heldBytes += weigh(segment);
    this.trim();
    void segment.filled
      .catch(() => {
        segment.hasFailed = true;
        this.unlist(segment);
      })
      .then(() => {
        this.release(segment);
      });
    return segment;
  }

  private readAhead(offset: number, end: number): void {
    const { sizeBytes, capacityBytes, readaheadBytes } = this.limits;
    const index = this.streams.findIndex(({ next }) => Math.abs(offset - next) <= STREAM_SLACK_BYTES);
    const [stream = { next: end, runBytes: 0, fetchedTo: end }] =
      index < 0 ? [] : this.streams.splice(index, 1);
    if (this.streams.push(stream) > MAX_STREAMS) this.streams.shift();
    if (end <= stream.next) return;
    stream.runBytes += Math.min(end - offset, end - stream.next);
    stream.next = end;
    const windowBytes = Math.min(2 * stream.runBytes, readaheadBytes, capacityBytes / 2);
    const from = Math.max(end, stream.fetchedTo);
    // Topping up only a half-empty window keeps the requests large.
    if (from - end > windowBytes / 2) return;
    const goal =
      windowBytes > 2 * REGION_BYTES ? alignDown(end + windowBytes, REGION_BYTES) : end + windowBytes;
    const to = Math.min(sizeBytes, goal);
    if (to <= from || this.heldBytes - this.idleBytes + to - from > capacityBytes) return;
    stream.fetchedTo = to;
    for (const segment of this.cover(from, to)) this.release(segment);
  }

  private release(segment: Segment): void {
    if (--segment.userCount > 0) return;
    this.idle.add(segment);
    this.idleBytes += weigh(segment);
    if (segment.hasFailed) this.evict(segment);
    this.trim();
  }

  private markBusy(segment: Segment): void {
    this.idle.delete(segment);
    this.idleBytes -= weigh(segment);
  }

  private trim(): void {
    if (this.heldBytes <= this.limits.capacityBytes) return;
    for (const segment of this.idle) {
      this.evict(segment);
      if (this.heldBytes <= this.limits.capacityBytes) return;
    }
  }

  private evict(segment: Segment): void {
    this.markBusy(segment);
    this.unlist(segment);
    this.heldBytes -= weigh(segment);
    this.pool.give(segment.buffer);
  }

  private unlist(segment: Segment): void {
    const region = alignDown(segment.start, REGION_BYTES);
    const others = this.regions.get(region)?.filter((other) => other !== segment) ?? [];
    if (others.length === 0) this.regions.delete(region);
    else this.regions.set(region, others);
  }
}

/** The pages that it has touched. */
function weigh({ start, end }: Segment): number {
  return alignUp(end - start, PAGE_BYTES);
}
