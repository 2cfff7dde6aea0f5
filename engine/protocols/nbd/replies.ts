import type { EngineError } from '../../../config/errors.js';
import type { IoBuffer } from '../../aio/buffer.js';
import { getU16, getU32, getU64 } from '../../nbd/big-endian.js';
import { protocolError } from '../../nbd/messages.js';
import {
  Chunk,
  CHUNK_DONE,
  CHUNK_ERROR_BIT,
  Command,
  DataChunk,
  ErrorChunk,
  ExtendedStatusChunk,
  Header,
  HeaderBytes,
  HoleChunk,
  Magic,
  MAX_PAYLOAD_BYTES,
  Mode,
  SIMPLE_REPLY_ERROR_OFFSET,
  StatusChunk,
  STRUCTURED_REPLY_LENGTH_OFFSET,
} from '../../nbd/protocol.js';
import type { Inbox } from '../../net/inbox.js';

/** Chunks of one read that come out of order are remembered, up to this many. */
const MAX_STRAY_CHUNKS = 65_536;

export interface Request {
  type: number;
  flags: number;
  offset: number;
  length: number;
  /** What a write sends, or a read fills. */
  buffer?: IoBuffer | undefined;
}

/** A request, and what its reply has said so far. */
export class Exchange {
  /** One of `WireError`, or 0. */
  error = 0;
  status: { length: number; flags: number } | undefined;
  /** A read's buffer is filled from its start to here, and in the `strays`. */
  private filledBytes = 0;
  private strays: Map<number, number> | undefined;

  constructor(
    readonly request: Request,
    readonly settle: (lost?: EngineError) => void,
  ) {}

  /** The part of a read's buffer that a chunk is for. */
  claim(offset: number, length: number): IoBuffer {
    const { type, buffer } = this.request;
    const start = offset - this.request.offset;
    if (
      type !== Command.read ||
      length === 0 ||
      start < this.filledBytes ||
      start + length > buffer!.length
    ) {
      throw protocolError('the server sent data that was not asked for');
    }
    if (start === this.filledBytes) {
      this.filledBytes += length;
    } else {
      this.strays ??= new Map();
      if (this.strays.set(start, length).size > MAX_STRAY_CHUNKS)
        throw protocolError('a reply has too many chunks');
    }
    return buffer!.slice(start, length);
  }

  /** Throws if the server claims a success that it has not delivered. A gap would show another disk's data. */
  checkComplete(): void {
    if (this.error !== 0) return;
    const { type, length } = this.request;
    for (let more; (more = this.strays?.get(this.filledBytes)) !== undefined;) this.filledBytes += more;
    if (type === Command.read ? this.filledBytes < length : type === Command.blockStatus && !this.status) {
      throw protocolError('the server left out part of a reply');
    }
  }
}

/** Reads replies into the exchanges that they belong to. Any failure leaves the stream unusable. */
export class ReplyReader {
  constructor(
    private readonly inbox: Inbox,
    private readonly mode: number,
    private readonly exchanges: ReadonlyMap<number, Exchange>,
  ) {}

  /** Reads a simple reply or a chunk. Resolves to the cookie of the exchange that this completes, if it does. */
  async readNext(): Promise<number | undefined> {
    const { inbox, mode } = this;
    if (inbox.length < HeaderBytes.simpleReply) await inbox.fill(HeaderBytes.simpleReply);
    // Every form of header starts with this much.
    const header = inbox.take(HeaderBytes.simpleReply);
    const magic = getU32(header, Header.magic);
    const cookie = getU64(header, Header.cookie);
    const exchange = this.exchanges.get(cookie);
    if (exchange === undefined) throw protocolError('the server answered a request that was not made');
    if (magic === Magic.simpleReply && mode !== Mode.extended) {
      const { type, offset, length } = exchange.request;
      exchange.error ||= getU32(header, SIMPLE_REPLY_ERROR_OFFSET);
      if (type === Command.read && exchange.error === 0) await inbox.readInto(exchange.claim(offset, length));
    } else if (
      mode !== Mode.simple &&
      magic === (mode === Mode.extended ? Magic.extendedReply : Magic.structuredReply)
    ) {
      const isLast = (getU16(header, Header.flags) & CHUNK_DONE) !== 0;
      await this.readChunk(exchange, getU16(header, Header.type), await this.readChunkLength());
      if (!isLast) return undefined;
    } else {
      throw protocolError('a reply has the wrong magic number');
    }
    exchange.checkComplete();
    return cookie;
  }

  private async readChunkLength(): Promise<number> {
    const taken = HeaderBytes.simpleReply;
    const length =
      this.mode === Mode.extended
        ? getU64(await this.next(HeaderBytes.extended - taken), Header.length - taken)
        : getU32(
            await this.next(HeaderBytes.structuredReply - taken),
            STRUCTURED_REPLY_LENGTH_OFFSET - taken,
          );
    if (length > MAX_PAYLOAD_BYTES + DataChunk.size) throw protocolError('a reply is too long');
    return length;
  }

  private async readChunk(exchange: Exchange, type: number, length: number): Promise<void> {
    if (type === Chunk.data && length > DataChunk.size) {
      const offset = getU64(await this.next(DataChunk.size), DataChunk.offset);
      await this.inbox.readInto(exchange.claim(offset, length - DataChunk.size));
    } else if (type === Chunk.hole && length === HoleChunk.size) {
      const hole = await this.next(length);
      exchange.claim(getU64(hole, HoleChunk.offset), getU32(hole, HoleChunk.length)).zero();
    } else if (type === Chunk.status || type === Chunk.extendedStatus) {
      await this.readStatus(exchange, type === Chunk.extendedStatus, length);
    } else if (type >= CHUNK_ERROR_BIT && length >= ErrorChunk.size) {
      const error = getU32(await this.next(ErrorChunk.size), ErrorChunk.error);
      if (error === 0) throw protocolError('an error has no number');
      exchange.error ||= error;
      await this.inbox.skip(length - ErrorChunk.size);
    } else if (type !== Chunk.none || length !== 0) {
      throw protocolError(`a chunk of type ${type} and length ${length} is not valid`);
    }
  }

  /** Only one context is ever chosen, and only its first extent is asked for. */
  private async readStatus(exchange: Exchange, isExtended: boolean, length: number): Promise<void> {
    const { size, fieldBytes } = isExtended ? ExtendedStatusChunk : StatusChunk;
    const getField = isExtended ? getU64 : getU32;
    const usedBytes = size + 2 * fieldBytes;
    if (length < usedBytes) throw protocolError('a block status has no extent');
    const payload = await this.next(usedBytes);
    exchange.status = { length: getField(payload, size), flags: getU32(payload, usedBytes - 4) };
    if (exchange.status.length === 0) throw protocolError('an extent is empty');
    await this.inbox.skip(length - usedBytes);
  }

  private async next(length: number): Promise<IoBuffer> {
    if (this.inbox.length < length) await this.inbox.fill(length);
    return this.inbox.take(length);
  }
}
