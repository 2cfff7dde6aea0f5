import { sink, StreamChardev } from './streams.js';

const DEFAULT_BYTES = 64 * 1024;

/** Keeps the latest bytes written to it, until they are read. */
export class RingChardev extends StreamChardev {
  private readonly bytes: Buffer;
  /** How many bytes have ever come in, and gone out. */
  private produced = 0;
  private consumed = 0;

  constructor(sizeBytes = DEFAULT_BYTES) {
    super(
      'ringbuf',
      sink((bytes) => {
        this.put(bytes);
      }),
    );
    this.bytes = Buffer.alloc(sizeBytes);
  }

  put(data: Buffer): void {
    const { bytes } = this;
    for (let done = 0; done < data.length;) {
      const count = data.copy(bytes, this.produced % bytes.length, done);
      done += count;
      this.produced += count;
    }
    this.consumed = Math.max(this.consumed, this.produced - bytes.length);
  }

  take(maxBytes: number): Buffer {
    const { bytes } = this;
    const count = Math.min(maxBytes, this.produced - this.consumed);
    const start = this.consumed % bytes.length;
    this.consumed += count;
    return Buffer.concat([bytes.subarray(start), bytes.subarray(0, start)], count);
  }
}
