const INTERVAL_BYTES = 32 * 1024 * 1024;

/** Flushes a copy's target now and then, so that its disk works beside the copy and not only after it. */
export class EarlyFlusher {
  private unflushedBytes = 0;
  private isFlushing = false;

  constructor(private readonly flushTarget: () => Promise<void>) {}

  /** Counts copied bytes. Only the caller that sets a flush off waits for it. */
  async note(bytes: number): Promise<void> {
    this.unflushedBytes += bytes;
    if (this.unflushedBytes >= INTERVAL_BYTES && !this.isFlushing) await this.flush();
  }

  async flush(): Promise<void> {
    this.isFlushing = true;
    this.unflushedBytes = 0;
    try {
      await this.flushTarget();
    } finally {
      this.isFlushing = false;
    }
  }
}
