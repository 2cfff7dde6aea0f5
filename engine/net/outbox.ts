import type { IoBuffer } from '../aio/buffer.js';
import type { AioContext } from '../aio/context.js';
import type { Stream } from '../aio/stream.js';

const HEADER_PAGE_BYTES = 4096;

/** Gathers what one turn of the loop has to say into one vectored send. If that fails, it closes the stream. */
export class Outbox {
  private parts: IoBuffer[] = [];
  private pages: IoBuffer[] = [];
  private callbacks: (() => void)[] = [];
  private page: IoBuffer | undefined;
  /** The headers in this range of `page` are not in `parts` yet. Neighbours make one part. */
  private headersStart = 0;
  private headersEnd = 0;
  private busy = false;

  constructor(
    private readonly stream: Stream,
    private readonly aio: AioContext,
  ) {}

  /** Queues `length` bytes. They hold stale data, and the caller sets every one of them before it next waits. */
  reserve(length: number): IoBuffer {
    if (this.page === undefined || this.headersEnd + length > this.page.length) {
      this.sealHeaders();
      this.page = this.aio.buffers.take(Math.max(length, HEADER_PAGE_BYTES));
      this.pages.push(this.page);
      this.headersStart = this.headersEnd = 0;
    }
    this.headersEnd += length;
    this.schedule();
    return this.page.slice(this.headersEnd - length, length);
  }

  /** Queues a payload without copying it. `whenSent` tells when it may be reused. */
  add(payload: IoBuffer): void {
    this.sealHeaders();
    if (payload.length > 0) this.parts.push(payload);
    this.schedule();
  }

  /** Calls back once all that is queued has been sent, or never will be. */
  whenSent(callback: () => void): void {
    this.callbacks.push(callback);
    this.schedule();
  }

  sent(): Promise<void> {
    return new Promise((resolve) => {
      this.whenSent(resolve);
    });
  }

  private sealHeaders(): void {
    if (this.headersEnd === this.headersStart) return;
    this.parts.push(this.page!.slice(this.headersStart, this.headersEnd - this.headersStart));
    this.headersStart = this.headersEnd;
  }

  private schedule(): void {
    if (this.busy) return;
    this.busy = true;
    this.aio.loop.defer(this.flush);
  }

  private readonly flush = (): void => {
    this.sealHeaders();
    const { parts, pages, callbacks } = this;
    this.parts = [];
    this.pages = [];
    this.callbacks = [];
    this.page = undefined;
    void this.stream.send(parts).then((outcome) => {
      if (outcome < 0) this.stream.close();
      for (const page of pages) this.aio.buffers.give(page);
      this.busy = false;
      if (this.parts.length + this.pages.length + this.callbacks.length > 0) this.schedule();
      for (const callback of callbacks) callback();
    });
  };
}
