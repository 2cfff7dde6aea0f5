import { EngineError } from '../../../config/errors.js';
import type { AioContext } from '../../aio/context.js';
import type { Stream } from '../../aio/stream.js';
import { setU16, setU32, setU64 } from '../../nbd/big-endian.js';
import {
  BASE_ALLOCATION,
  Command,
  CommandFlag,
  fromWireError,
  Header,
  HeaderBytes,
  Magic,
  Mode,
  WireError,
} from '../../nbd/protocol.js';
import { Inbox } from '../../net/inbox.js';
import { Outbox } from '../../net/outbox.js';
import { dial, type Server } from './dial.js';
import type { ExportInfo } from './handshake.js';
import { Exchange, ReplyReader, type Request } from './replies.js';
import { ConnectionLost } from '../remote/session.js';

/** How long a goodbye may wait for a server that has stopped reading. */
const GOODBYE_MS = 1000;

export interface Target extends Server {
  exportName: string;
  /** For messages. */
  label: string;
}

export interface Offer extends ExportInfo {
  hasBlockStatus: boolean;
}

export { ConnectionLost };

/** One connection in the transmission phase, with any number of requests in flight. */
export class Connection {
  /** Resolves once the connection is lost and every request has settled. */
  readonly ended: Promise<void>;
  private readonly outbox: Outbox;
  private readonly exchanges = new Map<number, Exchange>();
  private lastCookie = 0;
  private lost: ConnectionLost | undefined;

  static open(aio: AioContext, target: Target, signal?: AbortSignal): Promise<Connection> {
    return dial(
      aio,
      target,
      async (handshake) => {
        const contexts = await handshake.contexts(target.exportName, [BASE_ALLOCATION]);
        const offer = {
          ...(await handshake.go(target.exportName)),
          hasBlockStatus: contexts.has(BASE_ALLOCATION),
        };
        return new Connection(aio, handshake.messages.stream, handshake.mode, offer, target.label);
      },
      signal,
    );
  }

  private constructor(
    aio: AioContext,
    private readonly stream: Stream,
    private readonly mode: number,
    readonly offer: Offer,
    private readonly label: string,
  ) {
    this.outbox = new Outbox(stream, aio);
    this.ended = this.readReplies(new Inbox(stream, aio.buffers));
  }

  get isLost(): boolean {
    return this.lost !== undefined;
  }

  /** The request's buffer is in use until this settles, and no longer. */
  send(request: Request): Promise<Exchange> {
    return new Promise((resolve, reject) => {
      if (this.lost !== undefined) throw this.lost;
      // A reply can be seen before the completion of its request's send.
      let awaited = 2;
      let failure: EngineError | undefined;
      const settle = (lost?: EngineError): void => {
        failure ??= lost;
        if (--awaited > 0) return;
        if (failure !== undefined) reject(failure);
        else if (exchange.error === 0) resolve(exchange);
        else reject(this.describeError(exchange));
      };
      const exchange = new Exchange(request, settle);
      this.exchanges.set(++this.lastCookie, exchange);
      this.queue(request, this.lastCookie);
      this.outbox.whenSent(settle);
    });
  }

  async close(): Promise<void> {
    const hangUp = (): void => {
      this.stream.close();
    };
    const timer = setTimeout(hangUp, GOODBYE_MS);
    if (this.lost === undefined) this.queue({ type: Command.disconnect, flags: 0, offset: 0, length: 0 }, 0);
    this.outbox.whenSent(hangUp);
    await this.ended;
    clearTimeout(timer);
  }

  private queue({ type, flags, offset, length, buffer }: Request, cookie: number): void {
    const isExtended = this.mode === Mode.extended;
    const isWrite = type === Command.write;
    const header = this.outbox.reserve(isExtended ? HeaderBytes.extended : HeaderBytes.request);
    setU32(header, Header.magic, isExtended ? Magic.extendedRequest : Magic.request);
    setU16(header, Header.flags, isExtended && isWrite ? flags | CommandFlag.hasPayload : flags);
    setU16(header, Header.type, type);
    setU64(header, Header.cookie, cookie);
    setU64(header, Header.offset, offset);
    (isExtended ? setU64 : setU32)(header, Header.length, length);
    if (isWrite) this.outbox.add(buffer!);
  }

  private async readReplies(inbox: Inbox): Promise<void> {
    const reader = new ReplyReader(inbox, this.mode, this.exchanges);
    try {
      for (;;) {
        const cookie = await reader.readNext();
        if (cookie === undefined) continue;
        const exchange = this.exchanges.get(cookie)!;
        // Such a server waits for its clients to leave.
        if (exchange.error === WireError.ESHUTDOWN)
          throw new EngineError('EIO', 'the server is shutting down');
        this.exchanges.delete(cookie);
        exchange.settle();
      }
    } catch (cause) {
      this.lost = new ConnectionLost('EIO', `Lost ${this.label}: ${EngineError.from(cause).message}`, {
        cause,
      });
    }
    this.stream.close();
    inbox.close();
    for (const exchange of this.exchanges.values()) exchange.settle(this.lost);
    this.exchanges.clear();
    await this.outbox.sent();
  }

  private describeError({ error, request }: Exchange): EngineError {
    const code = fromWireError(error);
    const command = Object.keys(Command)[request.type]!;
    return new EngineError(
      code,
      `A ${command} request at offset ${request.offset} of ${this.label} failed with ${code}.`,
    );
  }
}
