import { EngineError } from '../../../config/errors.js';
import type { BufferPool } from '../../aio/buffer-pool.js';
import type { IoBuffer } from '../../aio/buffer.js';
import type { Stream } from '../../aio/stream.js';
import type { Backend } from '../../block/backend.js';
import { TracePoint, tracer } from '../../monitoring/trace.js';
import {
  Command,
  CommandFlag,
  HeaderBytes,
  MAX_PAYLOAD_BYTES,
  Mode,
  toWireError,
} from '../../nbd/protocol.js';
import { Inbox } from '../../net/inbox.js';
import { Outbox } from '../../net/outbox.js';
import type { ServerContext } from '../export.js';
import type { Terms } from './catalog.js';
import { PIECE_BYTES, RangeCommands } from './commands.js';
import type { MetaContext } from './contexts.js';
import { Replies } from './replies.js';
import {
  describeRequest,
  hasFlag,
  parseRequest,
  type Refusal,
  type Request,
  screenRequest,
} from './request.js';

/** A request counts from its header until its reply has been sent. */
const MAX_REQUESTS = 128;
const MAX_CONNECTION_BYTES = MAX_PAYLOAD_BYTES;
const MAX_THREAD_BYTES = 256 * 1024 * 1024;
const SMALLEST_BUFFER_BYTES = 4096;

/** What the requests of all this thread's connections hold. */
let threadBytes = 0;

/**
 * One client in the transmission phase. It stops reading while the client has too much in flight. When other
 * clients hold all the thread's memory, it does not wait for them, but serves one request at a time in pieces.
 */
export class Connection {
  private readonly backend: Backend;
  private readonly pool: BufferPool;
  private readonly inbox: Inbox;
  private readonly outbox: Outbox;
  private readonly replies: Replies;
  private readonly commands: RangeCommands;
  private requestCount = 0;
  private heldBytes = 0;
  private onRelease: (() => void) | undefined;

  constructor(
    private readonly context: ServerContext,
    private readonly stream: Stream,
    private readonly terms: Terms,
    contexts: MetaContext[],
  ) {
    const { aio } = context.thread;
    this.backend = context.backend;
    this.pool = aio.buffers;
    this.inbox = new Inbox(stream, this.pool);
    this.outbox = new Outbox(stream, aio);
    this.replies = new Replies(this.outbox, terms.mode, this.backend.node.name);
    this.commands = new RangeCommands(this.backend, this.pool, this.replies, contexts, terms.contextChoice);
  }

  /** Resolves once the client has gone and all that it held is free. */
  async serve(): Promise<void> {
    try {
      await this.readRequests();
    } catch (cause) {
      const { code, message } = EngineError.from(cause);
      this.context.log[code === 'EPROTO' ? 'warn' : 'debug']({}, `An NBD client is gone: ${message}`);
      this.close();
    }
    while (this.requestCount > 0) await this.released();
    this.close();
    this.inbox.close();
  }

  close(): void {
    this.commands.abandoned = true;
    this.stream.close();
  }

  /** Returns when the client asks to disconnect. */
  private async readRequests(): Promise<void> {
    const { inbox, terms } = this;
    const headerBytes = terms.mode === Mode.extended ? HeaderBytes.extended : HeaderBytes.request;
    for (;;) {
      if (inbox.length < headerBytes) await inbox.fill(headerBytes);
      const request = parseRequest(inbox.take(headerBytes), terms.mode);
      if (tracer.isOn(TracePoint.nbd_request)) {
        tracer.record('nbd_request', describeRequest(request, this.backend.node.name));
      }
      if (request.type === Command.disconnect) return;
      const refusal = screenRequest(request, terms, this.backend.writable);
      const costBytes = refusal === undefined ? costOf(request) : 0;
      while (this.requestCount > 0 && !this.hasRoom(costBytes)) await this.released();
      if (refusal !== undefined) await this.refuse(request, refusal);
      else if (costBytes > PIECE_BYTES && !this.hasRoom(costBytes)) await this.serveInPieces(request);
      else if (request.type === Command.read) void this.read(request, costBytes);
      else if (request.type !== Command.write) void this.runCommand(request, costBytes);
      else if (inbox.length < request.length) await this.receiveWrite(request, costBytes);
      else this.copyWrite(request, costBytes);
    }
  }

  private async refuse(request: Request, { error, text }: Refusal): Promise<void> {
    await this.inbox.skip(request.payloadBytes);
    this.hold(0);
    this.replies.error(request, error, text);
    this.releaseWhenSent(0);
  }

  private async read(request: Request, costBytes: number): Promise<void> {
    this.hold(costBytes);
    const buffer = this.pool.take(request.length);
    try {
      await this.backend.read(request.offset, buffer);
      this.replyWithData(request, request.offset, buffer);
    } catch (error) {
      this.fail(request, error);
    }
    this.releaseWhenSent(costBytes, buffer);
  }

  private replyWithData(request: Request, offset: number, data: IoBuffer): void {
    if (request.length === 0) {
      this.replies.done(request);
    } else if (this.isWholeRead(request)) {
      if (offset === request.offset) this.replies.startWholeRead(request);
      this.outbox.add(data);
    } else {
      this.replies.sparseRead(request, offset, data);
    }
  }

  private isWholeRead(request: Request): boolean {
    return this.terms.mode === Mode.simple || hasFlag(request, CommandFlag.dontFragment);
  }

  private copyWrite(request: Request, costBytes: number): void {
    this.hold(costBytes);
    const buffer = this.pool.take(request.length);
    buffer.copyFrom(this.inbox.take(request.length));
    void this.write(request, buffer, costBytes);
  }

  private async receiveWrite(request: Request, costBytes: number): Promise<void> {
    this.hold(costBytes);
    const buffer = this.pool.take(request.length);
    try {
      await this.inbox.readInto(buffer);
    } catch (error) {
      this.release(costBytes, buffer);
      throw error;
    }
    void this.write(request, buffer, costBytes);
  }

  private async write(request: Request, buffer: IoBuffer, costBytes: number): Promise<void> {
    try {
      await this.backend.write(request.offset, buffer, hasFlag(request, CommandFlag.fua));
      this.replies.done(request);
    } catch (error) {
      this.fail(request, error);
    }
    this.releaseWhenSent(costBytes, buffer);
  }

  private async runCommand(request: Request, costBytes: number): Promise<void> {
    this.hold(costBytes);
    try {
      await this.commands.run(request);
    } catch (error) {
      this.fail(request, error);
    }
    this.releaseWhenSent(costBytes);
  }

  /** A read or a write, while no other request of this client is in flight. */
  private async serveInPieces(request: Request): Promise<void> {
    await this.pool.borrow(PIECE_BYTES, async (buffer) => {
      const end = request.offset + request.length;
      for (let offset = request.offset; offset < end; offset += PIECE_BYTES) {
        const piece = buffer.slice(0, Math.min(PIECE_BYTES, end - offset));
        const succeeded = await (request.type === Command.read
          ? this.readPiece(request, offset, piece)
          : this.writePiece(request, offset, piece, end - offset - piece.length));
        if (!succeeded) return;
      }
    });
    await this.outbox.sent();
  }

  private async readPiece(request: Request, offset: number, piece: IoBuffer): Promise<boolean> {
    try {
      await this.backend.read(offset, piece);
    } catch (error) {
      // The header has promised all the data, so only a disconnection can say that the rest is missing.
      if (offset > request.offset && this.isWholeRead(request)) throw error;
      this.fail(request, error);
      return false;
    }
    this.replyWithData(request, offset, piece);
    await this.outbox.sent();
    return true;
  }

  private async writePiece(
    request: Request,
    offset: number,
    piece: IoBuffer,
    restBytes: number,
  ): Promise<boolean> {
    await this.inbox.readInto(piece);
    try {
      await this.backend.write(offset, piece, restBytes === 0 && hasFlag(request, CommandFlag.fua));
    } catch (error) {
      await this.inbox.skip(restBytes);
      this.fail(request, error);
      return false;
    }
    if (restBytes === 0) this.replies.done(request);
    return true;
  }

  private fail(request: Request, cause: unknown): void {
    const { code, message } = EngineError.from(cause);
    // Clients probe with fast zeroing, and every request fails while the export stops.
    if (code !== 'ENOTSUP' && code !== 'ENOTCONN') this.context.log.warn({ code }, message);
    this.replies.error(request, toWireError(code), `the request failed with ${code}`);
  }

  private hasRoom(costBytes: number): boolean {
    return (
      this.requestCount < MAX_REQUESTS &&
      this.heldBytes + costBytes <= MAX_CONNECTION_BYTES &&
      threadBytes + costBytes <= MAX_THREAD_BYTES
    );
  }

  private hold(costBytes: number): void {
    this.requestCount++;
    this.heldBytes += costBytes;
    threadBytes += costBytes;
  }

  private releaseWhenSent(costBytes: number, buffer?: IoBuffer): void {
    this.outbox.whenSent(() => {
      this.release(costBytes, buffer);
    });
  }

  private release(costBytes: number, buffer: IoBuffer | undefined): void {
    if (buffer !== undefined) this.pool.give(buffer);
    this.requestCount--;
    this.heldBytes -= costBytes;
    threadBytes -= costBytes;
    this.onRelease?.();
    this.onRelease = undefined;
  }

  private released(): Promise<void> {
    return new Promise((resolve) => (this.onRelease = resolve));
  }
}

/** The memory that a request takes, given that pooled buffers come in powers of two. */
function costOf({ type, length }: Request): number {
  if (type === Command.cache || type === Command.blockStatus) return PIECE_BYTES;
  if (type !== Command.read && type !== Command.write) return 0;
  return length <= SMALLEST_BUFFER_BYTES ? SMALLEST_BUFFER_BYTES : 1 << (32 - Math.clz32(length - 1));
}
