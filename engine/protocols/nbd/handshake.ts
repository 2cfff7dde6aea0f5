import { EngineError } from '../../../config/errors.js';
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
  FIRST_OPTION_ERROR,
  HandshakeFlag,
  HandshakeMagic,
  Info,
  Mode,
  Option,
  OptionError,
  OptionReply,
  PADDING_BYTES,
} from '../../nbd/protocol.js';

const GREETING_BYTES = 16;
const REPLY_HEADER_BYTES = 20;
const SIZE_BYTES = 8;
/** Over one option, so that a server cannot make us allocate without end. */
const MAX_REPLIES_BYTES = 16 * 1024 * 1024;
const MAX_MINIMUM_BLOCK_BYTES = 64 * 1024;

export interface ExportInfo {
  sizeBytes: number;
  flags: number;
  description?: string;
  blockSizes?: { minimum: number; preferred: number; maximum: number };
}

interface Reply {
  type: number;
  fields: Fields;
}

/** The server has turned an option down. The handshake can go on. */
export class OptionRefused extends EngineError {
  constructor(
    readonly type: number,
    text: string,
  ) {
    const reasons: Record<number, string | undefined> = {
      [OptionError.tlsRequired]: 'the server requires TLS',
      [OptionError.unknown]: 'the server has no such export',
    };
    const code = type === OptionError.unknown ? 'ENOENT' : 'EACCES';
    const words = text === '' ? '' : ` (it says ${JSON.stringify(text.slice(0, 200))})`;
    super(code, (reasons[type] ?? 'the server refuses') + words);
  }
}

/** The client's side of the handshake, one option at a time. */
export class ClientHandshake {
  mode: number = Mode.simple;
  /** Only a fixed newstyle server takes options other than the export's name. */
  style: 'old' | 'new' | 'fixed' = 'old';
  private paddingBytes: number = PADDING_BYTES;

  constructor(readonly messages: MessageStream) {}

  async greet(): Promise<void> {
    const greeting = await this.messages.receive(GREETING_BYTES);
    const [first, second] = [greeting.u64(), greeting.u64()];
    if (first === HandshakeMagic.greeting && second === HandshakeMagic.oldStyle) return;
    if (first !== HandshakeMagic.greeting || second !== HandshakeMagic.option) {
      throw protocolError('the peer is not an NBD server');
    }
    const flags =
      (await this.messages.receive(2)).u16() & (HandshakeFlag.fixedNewStyle | HandshakeFlag.noZeroes);
    this.style = flags & HandshakeFlag.fixedNewStyle ? 'fixed' : 'new';
    if (flags & HandshakeFlag.noZeroes) this.paddingBytes = 0;
    await this.messages.send(u32(flags));
  }

  async askForTls(): Promise<void> {
    if ((await this.tryOption(Option.startTls)) === undefined) {
      throw new EngineError('EACCES', 'the server does not offer TLS');
    }
  }

  /** Agrees on the best form of replies that the server has. */
  async raiseMode(): Promise<void> {
    if (await this.tryOption(Option.extendedHeaders)) this.mode = Mode.extended;
    else if (await this.tryOption(Option.structuredReply)) this.mode = Mode.structured;
  }

  async list(): Promise<{ name: string; description: string }[]> {
    const replies = await this.ask(Option.list);
    return replies.map(({ fields }) => ({ name: fields.countedText(), description: fields.text() }));
  }

  /** The ids of the contexts that the server grants, by name. With no query, it only lists all that it has. */
  async contexts(exportName: string, queries: string[]): Promise<Map<string, number>> {
    if (this.mode === Mode.simple) return new Map();
    const option = queries.length === 0 ? Option.listMetaContext : Option.setMetaContext;
    const [name, ...wanted] = [exportName, ...queries].map((text) => counted(Buffer.from(text)));
    const replies = (await this.tryOption(option, name!, u32(wanted.length), ...wanted)) ?? [];
    return new Map(
      replies.map(({ fields }) => {
        const id = fields.u32();
        return [fields.text(), id];
      }),
    );
  }

  info(name: string): Promise<ExportInfo> {
    return this.describe(Option.info, name);
  }

  /** Ends the handshake. */
  async go(name: string): Promise<ExportInfo> {
    if (this.style === 'old') {
      if (name !== '') throw new EngineError('ENOTSUP', 'the server is too old to have named exports');
      const fields = await this.messages.receive(SIZE_BYTES + 4 + PADDING_BYTES);
      return { sizeBytes: readSize(fields), flags: fields.u32() };
    }
    try {
      if (this.style === 'fixed') return await this.describe(Option.go, name);
    } catch (error) {
      if (!(error instanceof OptionRefused) || error.type !== OptionError.unsupported) throw error;
    }
    await this.send(Option.exportName, [Buffer.from(name)]);
    const fields = await this.messages.receive(SIZE_BYTES + 2 + this.paddingBytes);
    return { sizeBytes: readSize(fields), flags: fields.u16() };
  }

  /** A courtesy, which a server may answer or not. */
  async abort(): Promise<void> {
    await this.tryOption(Option.abort).catch(() => undefined);
  }

  private async describe(option: number, name: string): Promise<ExportInfo> {
    const wanted = [Info.description, Info.blockSize];
    const info: Partial<ExportInfo> = {};
    const request = [counted(Buffer.from(name)), u16(wanted.length), ...wanted.map(u16)];
    for (const { type, fields } of await this.ask(option, ...request)) {
      if (type !== OptionReply.info) throw protocolError('the server sent a reply of the wrong type');
      const kind = fields.u16();
      if (kind === Info.export) Object.assign(info, { sizeBytes: readSize(fields), flags: fields.u16() });
      else if (kind === Info.description) info.description = fields.text();
      else if (kind === Info.blockSize) info.blockSizes = readBlockSizes(fields);
    }
    if (info.sizeBytes === undefined) throw protocolError("the server did not tell the export's size");
    return info as ExportInfo;
  }

  /** Resolves to undefined if the server lacks or refuses the option. */
  private async tryOption(option: number, ...fields: Buffer[]): Promise<Reply[] | undefined> {
    try {
      return this.style === 'fixed' ? await this.ask(option, ...fields) : undefined;
    } catch (error) {
      if (error instanceof OptionRefused && error.type !== OptionError.tlsRequired) return undefined;
      throw error;
    }
  }

  /** Resolves to the replies that come before the acknowledgement. */
  private async ask(option: number, ...request: Buffer[]): Promise<Reply[]> {
    await this.send(option, request);
    const replies: Reply[] = [];
    for (let totalBytes = 0; ;) {
      const header = await this.messages.receive(REPLY_HEADER_BYTES);
      if (header.u64() !== HandshakeMagic.optionReply || header.u32() !== option) {
        throw protocolError('the server sent a reply that belongs to no option');
      }
      const [type, length] = [header.u32(), header.u32()];
      totalBytes += REPLY_HEADER_BYTES + length;
      if (length > MAX_OPTION_BYTES || totalBytes > MAX_REPLIES_BYTES) {
        throw protocolError("the server's reply is too long");
      }
      const fields = await this.messages.receive(length);
      if (type === OptionReply.ack) return replies;
      if (type >= FIRST_OPTION_ERROR) throw new OptionRefused(type, fields.text());
      replies.push({ type, fields });
    }
  }

  private send(option: number, fields: Buffer[]): Promise<void> {
    return this.messages.send(u64(HandshakeMagic.option), u32(option), counted(...fields));
  }
}

function readSize(fields: Fields): number {
  const sizeBytes = Number(fields.u64());
  if (Number.isSafeInteger(sizeBytes)) return sizeBytes;
  throw new EngineError('EFBIG', 'the export is larger than 2^53 - 1 bytes');
}

function readBlockSizes(fields: Fields): NonNullable<ExportInfo['blockSizes']> {
  const [minimum, preferred, maximum] = [fields.u32(), fields.u32(), fields.u32()];
  if (!Number.isInteger(Math.log2(minimum)) || minimum > MAX_MINIMUM_BLOCK_BYTES || maximum < minimum) {
    throw protocolError(`the server's block sizes, ${minimum} to ${maximum}, are not valid`);
  }
  return { minimum, preferred, maximum };
}
