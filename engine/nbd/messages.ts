// The handshake's messages, which are rare enough to be built and parsed as plain Buffers.
import { EngineError } from '../../config/errors.js';
import type { BufferPool } from '../aio/buffer-pool.js';
import type { Stream } from '../aio/stream.js';
import { receiveAll } from '../net/inbox.js';
import { MAX_STRING_BYTES } from './protocol.js';

/** The most that an option, or a reply to one, may carry. */
export const MAX_OPTION_BYTES = 64 * 1024;

export function protocolError(problem: string): EngineError {
  return new EngineError('EPROTO', problem);
}

export function u16(value: number): Buffer {
  return u64(value).subarray(-2);
}

export function u32(value: number): Buffer {
  return u64(value).subarray(-4);
}

export function u64(value: number | bigint): Buffer {
  const bytes = Buffer.alloc(8);
  bytes.writeBigUInt64BE(BigInt(value));
  return bytes;
}

/** The fields, with their total length in front. */
export function counted(...fields: Buffer[]): Buffer {
  const body = Buffer.concat(fields);
  return Buffer.concat([u32(body.length), body]);
}

/** Takes fields from the front of a message. It throws EPROTO where one is missing. */
export class Fields {
  constructor(private bytes: Buffer) {}

  u16(): number {
    return this.take(2).readUInt16BE();
  }

  u32(): number {
    return this.take(4).readUInt32BE();
  }

  u64(): bigint {
    return this.take(8).readBigUInt64BE();
  }

  /** By default, all that is left. */
  text(length = this.bytes.length): string {
    if (length > MAX_STRING_BYTES) throw protocolError(`a string is longer than ${MAX_STRING_BYTES} bytes`);
    return this.take(length).toString();
  }

  countedText(): string {
    return this.text(this.u32());
  }

  /** Reads `count` items, and cannot be made to allocate for more than the message holds. */
  list<Item>(count: number, read: () => Item): Item[] {
    const items: Item[] = [];
    while (items.length < count) items.push(read());
    return items;
  }

  end(): void {
    if (this.bytes.length > 0) throw protocolError('a message is longer than its fields');
  }

  private take(length: number): Buffer {
    if (length > this.bytes.length) throw protocolError('a message is shorter than its fields');
    const field = this.bytes.subarray(0, length);
    this.bytes = this.bytes.subarray(length);
    return field;
  }
}

/** Never reads ahead, so that the stream can change thread, or turn to TLS, between any two messages. */
export class MessageStream {
  constructor(
    public stream: Stream,
    private readonly pool: BufferPool,
  ) {}

  receive(length: number): Promise<Fields> {
    return this.pool.borrow(length, async (buffer) => {
      await receiveAll(this.stream, buffer);
      return new Fields(Buffer.from(buffer.bytes()));
    });
  }

  send(...fields: Buffer[]): Promise<void> {
    const message = Buffer.concat(fields);
    return this.pool.borrow(message.length, async (buffer) => {
      buffer.copyFrom(message);
      const outcome = await this.stream.send([buffer]);
      if (outcome < 0) throw EngineError.fromErrno(outcome, 'the connection failed');
    });
  }
}
