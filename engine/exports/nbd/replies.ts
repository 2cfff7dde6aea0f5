import type { IoBuffer } from '../../aio/buffer.js';
import { TracePoint, tracer } from '../../monitoring/trace.js';
import { setU16, setU32, setU64 } from '../../nbd/big-endian.js';
import {
  Chunk,
  CHUNK_DONE,
  Command,
  DataChunk,
  ErrorChunk,
  ExtendedStatusChunk,
  Header,
  HeaderBytes,
  HoleChunk,
  Magic,
  Mode,
  SIMPLE_REPLY_ERROR_OFFSET,
  StatusChunk,
  STRUCTURED_REPLY_LENGTH_OFFSET,
} from '../../nbd/protocol.js';
import type { Outbox } from '../../net/outbox.js';
import type { ContextExtent } from './contexts.js';
import { describeRequest, type Request } from './request.js';

/** A read is searched for zeroes in steps of this size. Smaller holes would cost more in chunks than they save. */
const HOLE_STEP_BYTES = 16 * 1024;

/** Writes replies in the form that the client chose. Each method sets every byte that it reserves. */
export class Replies {
  constructor(
    private readonly outbox: Outbox,
    private readonly mode: number,
    private readonly nodeName: string,
  ) {}

  /** Ends a request that has nothing more to say. */
  done(request: Request): void {
    if (this.isChunked(request)) this.chunk(request, Chunk.none, true, 0);
    else this.simple(request, 0);
  }

  /** `text` is ASCII, and is for the client's eyes: it names no file of this host. */
  error(request: Request, error: number, text: string): void {
    if (!this.isChunked(request)) {
      this.simple(request, error);
      return;
    }
    this.trace(request, error);
    const payload = this.chunk(request, Chunk.error, true, ErrorChunk.size + text.length);
    setU32(payload, ErrorChunk.error, error);
    setU16(payload, ErrorChunk.textLength, text.length);
    payload.copyFrom(Buffer.from(text, 'latin1'), ErrorChunk.size);
  }

  /** Starts a reply that holds the whole of a read in one piece. The caller adds the bytes to the outbox. */
  startWholeRead(request: Request): void {
    if (this.mode === Mode.simple) this.simple(request, 0);
    else this.startData(request, request.offset, request.length);
  }

  /** Sends part or all of a read as chunks of data and holes. The part that ends the read ends the reply. */
  sparseRead(request: Request, offset: number, data: IoBuffer): void {
    let start = 0;
    let isHole = isZeroStep(data, 0);
    for (let end = HOLE_STEP_BYTES; end < data.length; end += HOLE_STEP_BYTES) {
      if (isZeroStep(data, end) === isHole) continue;
      this.run(request, offset + start, data.slice(start, end - start), isHole);
      start = end;
      isHole = !isHole;
    }
    this.run(request, offset + start, data.slice(start), isHole);
  }

  status(request: Request, contextId: number, extents: ContextExtent[], isLast: boolean): void {
    const isExtended = this.mode === Mode.extended;
    const { context, size, fieldBytes } = isExtended ? ExtendedStatusChunk : StatusChunk;
    const [type, setField] = isExtended ? [Chunk.extendedStatus, setU64] : [Chunk.status, setU32];
    const payload = this.chunk(request, type, isLast, size + extents.length * 2 * fieldBytes);
    setU32(payload, context, contextId);
    if (isExtended) setU32(payload, ExtendedStatusChunk.count, extents.length);
    extents.forEach(({ length, flags }, index) => {
      setField(payload, size + 2 * index * fieldBytes, length);
      setField(payload, size + (2 * index + 1) * fieldBytes, flags);
    });
  }

  /** Where the protocol leaves the choice, a simple reply is less work for the client. */
  private isChunked({ type }: Request): boolean {
    if (this.mode !== Mode.structured) return this.mode === Mode.extended;
    return type === Command.read || type === Command.blockStatus;
  }

  private run(request: Request, offset: number, data: IoBuffer, isHole: boolean): void {
    if (isHole) {
      const payload = this.chunk(request, Chunk.hole, endsRead(request, offset, data.length), HoleChunk.size);
      setU64(payload, HoleChunk.offset, offset);
      setU32(payload, HoleChunk.length, data.length);
    } else {
      this.startData(request, offset, data.length);
      this.outbox.add(data);
    }
  }

  private startData(request: Request, offset: number, length: number): void {
    const payload = this.chunk(
      request,
      Chunk.data,
      endsRead(request, offset, length),
      DataChunk.size,
      length,
    );
    setU64(payload, DataChunk.offset, offset);
  }

  private trace(request: Request, error: number): void {
    if (tracer.isOn(TracePoint.nbd_reply)) {
      tracer.record('nbd_reply', { ...describeRequest(request, this.nodeName), error });
    }
  }

  private simple(request: Request, error: number): void {
    this.trace(request, error);
    const header = this.start(request, Magic.simpleReply, HeaderBytes.simpleReply);
    setU32(header, SIMPLE_REPLY_ERROR_OFFSET, error);
  }

  /** Returns the `ownBytes` that follow the header. `addedBytes` more are the caller's to add. */
  private chunk(request: Request, type: number, isLast: boolean, ownBytes: number, addedBytes = 0): IoBuffer {
    const isExtended = this.mode === Mode.extended;
    if (isLast && type !== Chunk.error) this.trace(request, 0);
    const headerBytes = isExtended ? HeaderBytes.extended : HeaderBytes.structuredReply;
    const magic = isExtended ? Magic.extendedReply : Magic.structuredReply;
    const header = this.start(request, magic, headerBytes + ownBytes);
    setU16(header, Header.flags, isLast ? CHUNK_DONE : 0);
    setU16(header, Header.type, type);
    if (isExtended) {
      header.setU32(Header.offset, request.offsetFirst);
      header.setU32(Header.offset + 4, request.offsetSecond);
      setU64(header, Header.length, ownBytes + addedBytes);
    } else {
      setU32(header, STRUCTURED_REPLY_LENGTH_OFFSET, ownBytes + addedBytes);
    }
    return header.slice(headerBytes);
  }

  private start(request: Request, magic: number, length: number): IoBuffer {
    const header = this.outbox.reserve(length);
    setU32(header, Header.magic, magic);
    header.setU32(Header.cookie, request.cookieFirst);
    header.setU32(Header.cookie + 4, request.cookieSecond);
    return header;
  }
}

function endsRead(request: Request, offset: number, length: number): boolean {
  return offset + length === request.offset + request.length;
}

function isZeroStep(data: IoBuffer, start: number): boolean {
  const length = Math.min(HOLE_STEP_BYTES, data.length - start);
  // Most data shows itself in its first word, which spares a native call.
  return length >= 4 && data.getU32(start) === 0 && data.slice(start, length).isZero();
}
