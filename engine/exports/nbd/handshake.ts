import { hasCode } from '../../../config/errors.js';
import {
  counted,
  type Fields,
  MAX_OPTION_BYTES,
  type MessageStream,
  protocolError,
  u16,
  u32,
  u64,
} from '../../nbd/messages.js';
import {
  ExportFlag,
  HandshakeFlag,
  HandshakeMagic,
  Info,
  MAX_PAYLOAD_BYTES,
  Mode,
  Option,
  OptionError,
  OptionReply,
  PADDING_BYTES,
} from '../../nbd/protocol.js';
import type { Listing, Terms } from './catalog.js';

const OPTION_HEADER_BYTES = 16;
const SERVER_FLAGS = HandshakeFlag.fixedNewStyle | HandshakeFlag.noZeroes;
/** The block layer takes any alignment. */
const BlockSize = { minimum: 1, preferred: 4096, maximum: MAX_PAYLOAD_BYTES } as const;

/** What a handshake needs from the server. */
export interface HandshakeHost {
  listings(): readonly Listing[];
  /** Resolves to undefined if the export has just gone. */
  measure(listing: Listing): Promise<number | undefined>;
  /** Counts the client as one of the export's. It comes before the reply that tells the client so. */
  enrol(listing: Listing): void;
  /** Set if TLS is required. It replaces the stream under the messages. */
  startTls: (() => Promise<void>) | undefined;
}

export interface Agreement {
  listing: Listing;
  terms: Terms;
}

/** An option's failure, after which the client may try another. */
class Rejection extends Error {
  constructor(
    readonly type: number,
    message: string,
  ) {
    super(message);
  }
}

/** The server's side of the fixed newstyle handshake. */
export class Handshake {
  private option = 0;
  private clientFlags = 0;
  private mode: number = Mode.simple;
  private isSecure = false;
  private chosen: { listing: Listing; contextChoice: number } | undefined;

  constructor(
    private readonly messages: MessageStream,
    private readonly host: HandshakeHost,
  ) {}

  /** Resolves to undefined if the client aborts, and rejects if it must be disconnected. */
  async run(): Promise<Agreement | undefined> {
    await this.messages.send(u64(HandshakeMagic.greeting), u64(HandshakeMagic.option), u16(SERVER_FLAGS));
    this.clientFlags = (await this.messages.receive(4)).u32();
    if ((this.clientFlags & ~SERVER_FLAGS) !== 0) throw protocolError('it sent unknown handshake flags');
    for (;;) {
      const fields = await this.receiveOption();
      if (this.option === Option.exportName) return this.exportName(fields);
      if (this.option === Option.abort) return this.reply(OptionReply.ack).then(() => undefined);
      const agreement = await this.answer(fields).catch((error: unknown) => this.reject(error));
      if (agreement !== undefined) return agreement;
      // Outside of `answer`, because no failure of TLS may be answered in the clear.
      if (this.isSecure) await this.secureOnce();
    }
  }

  private async secureOnce(): Promise<void> {
    const { startTls } = this.host;
    this.host.startTls = undefined;
    await startTls?.();
  }

  private async receiveOption(): Promise<Fields> {
    const header = await this.messages.receive(OPTION_HEADER_BYTES);
    if (header.u64() !== HandshakeMagic.option) throw protocolError('an option has the wrong magic number');
    this.option = header.u32();
    const length = header.u32();
    if (length <= MAX_OPTION_BYTES) return this.messages.receive(length);
    const problem = `an option has ${length} bytes, and the limit is ${MAX_OPTION_BYTES}`;
    if (this.option !== Option.exportName) await this.reply(OptionError.tooBig, Buffer.from(problem));
    throw protocolError(problem);
  }

  private async reject(error: unknown): Promise<undefined> {
    if (!(error instanceof Rejection) && !hasCode(error, 'EPROTO')) throw error;
    const type = error instanceof Rejection ? error.type : OptionError.invalid;
    await this.reply(type, Buffer.from((error as Error).message));
    return undefined;
  }

  private async answer(fields: Fields): Promise<Agreement | undefined> {
    const { option } = this;
    if (option !== Option.startTls && this.host.startTls !== undefined) {
      throw new Rejection(OptionError.tlsRequired, 'this server requires TLS');
    }
    if (option === Option.info || option === Option.go) return this.infoOrGo(fields);
    if (option === Option.list) await this.list(fields);
    else if (option === Option.startTls) this.agreeToTls(fields);
    else if (option === Option.structuredReply) this.raiseMode(fields, Mode.structured);
    else if (option === Option.extendedHeaders) this.raiseMode(fields, Mode.extended);
    else if (option === Option.listMetaContext || option === Option.setMetaContext)
      await this.contexts(fields);
    else throw new Rejection(OptionError.unsupported, `option ${option} is not supported`);
    await this.reply(OptionReply.ack);
    return undefined;
  }

  private agreeToTls(fields: Fields): void {
    fields.end();
    if (this.isSecure) throw new Rejection(OptionError.invalid, 'TLS is already on');
    if (this.host.startTls === undefined) throw new Rejection(OptionError.policy, 'this server has no TLS');
    this.isSecure = true;
  }

  private raiseMode(fields: Fields, mode: number): void {
    fields.end();
    if (mode < this.mode) throw new Rejection(OptionError.extendedHeadersRequired, 'extended headers are on');
    if (mode === this.mode) throw new Rejection(OptionError.invalid, 'that is already agreed');
    this.mode = mode;
    this.chosen = undefined;
  }

  private async list(fields: Fields): Promise<void> {
    fields.end();
    for (const { name, description = '' } of this.host.listings()) {
      await this.reply(OptionReply.server, counted(Buffer.from(name)), Buffer.from(description));
    }
  }

  private async contexts(fields: Fields): Promise<void> {
    const isSet = this.option === Option.setMetaContext;
    if (isSet) this.chosen = undefined;
    if (isSet && this.mode === Mode.simple) throw protocolError('meta contexts need structured replies');
    const name = fields.countedText();
    const queries = fields.list(fields.u32(), () => fields.countedText());
    fields.end();
    const listing = this.find(name);
    // A listing takes no query for all contexts, and a query that ends in a colon for all that start with it.
    const isListed = (context: string): boolean =>
      queries.length === 0 || queries.some((query) => query.endsWith(':') && context.startsWith(query));
    let contextChoice = 0;
    for (const [id, context] of listing.contexts.entries()) {
      if (!queries.includes(context) && (isSet || !isListed(context))) continue;
      contextChoice += 2 ** id;
      await this.reply(OptionReply.metaContext, u32(isSet ? id : 0), Buffer.from(context));
    }
    if (isSet) this.chosen = { listing, contextChoice };
  }

  private async infoOrGo(fields: Fields): Promise<Agreement | undefined> {
    const name = fields.countedText();
    const wanted = fields.list(fields.u16(), () => fields.u16());
    fields.end();
    const agreement = await this.propose(name);
    const { listing, terms } = agreement;
    const info = (type: number, ...rest: Buffer[]): Promise<void> =>
      this.reply(OptionReply.info, u16(type), ...rest);
    if (wanted.includes(Info.name)) await info(Info.name, Buffer.from(name));
    if (listing.description !== undefined) await info(Info.description, Buffer.from(listing.description));
    await info(Info.blockSize, u32(BlockSize.minimum), u32(BlockSize.preferred), u32(BlockSize.maximum));
    await info(Info.export, u64(terms.sizeBytes), u16(exportFlags(listing, this.mode)));
    if (this.option === Option.go) this.host.enrol(listing);
    await this.reply(OptionReply.ack);
    return this.option === Option.go ? agreement : undefined;
  }

  /** This option has no way to report an error, other than a disconnection. */
  private async exportName(fields: Fields): Promise<Agreement> {
    if (this.host.startTls !== undefined) throw protocolError('it chose an export without TLS');
    if (this.mode === Mode.extended) throw protocolError('it used EXPORT_NAME with extended headers');
    const agreement = await this.propose(fields.text());
    const { listing, terms } = agreement;
    const padding = Buffer.alloc((this.clientFlags & HandshakeFlag.noZeroes) === 0 ? PADDING_BYTES : 0);
    this.host.enrol(listing);
    await this.messages.send(u64(terms.sizeBytes), u16(exportFlags(listing, this.mode)), padding);
    return agreement;
  }

  private async propose(name: string): Promise<Agreement> {
    const listing = this.find(name);
    const sizeBytes = await this.host.measure(listing);
    if (sizeBytes === undefined) throw new Rejection(OptionError.unknown, 'the export has been removed');
    const contextChoice = this.chosen?.listing === listing ? this.chosen.contextChoice : 0;
    return { listing, terms: { mode: this.mode, sizeBytes, contextChoice } };
  }

  private find(name: string): Listing {
    const listing = this.host.listings().find((candidate) => candidate.name === name);
    if (listing !== undefined) return listing;
    throw new Rejection(OptionError.unknown, `there is no export ${JSON.stringify(name.slice(0, 80))}`);
  }

  private reply(type: number, ...fields: Buffer[]): Promise<void> {
    return this.messages.send(
      u64(HandshakeMagic.optionReply),
      u32(this.option),
      u32(type),
      counted(...fields),
    );
  }
}

function exportFlags({ writable, multiConn }: Listing, mode: number): number {
  const { hasFlags, flush, fua, cache, trim, zeroes, fastZero, readOnly, df } = ExportFlag;
  return (
    hasFlags |
    flush |
    fua |
    cache |
    (writable ? trim | zeroes | fastZero : readOnly) |
    (multiConn ? ExportFlag.multiConn : 0) |
    (mode === Mode.simple ? 0 : df)
  );
}
