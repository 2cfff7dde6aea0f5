import { connect, type NetConnectOpts, type Socket } from 'node:net';
import { formatJson } from '../actors/monitor/json.js';
import { MessageReader } from '../actors/monitor/message-reader.js';
import { EngineError, type QmpErrorClass } from '../config/errors.js';

const DEFAULT_SOCKET = 'qmp.sock';
const GREETING_TIMEOUT_MS = 10_000;
const MAX_REPLY_BYTES = 64 * 1024 * 1024;

export interface MonitorFlags {
  socket?: string | undefined;
  config?: string | undefined;
}

interface Reply {
  QMP?: unknown;
  event?: string;
  return?: unknown;
  error?: { class: QmpErrorClass; desc: string };
}

/** The address that the flags stand for: a socket file, or `tcp:HOST:PORT`. */
export async function findMonitor({ socket, config }: MonitorFlags): Promise<string> {
  if (socket !== undefined || config === undefined) return socket ?? DEFAULT_SOCKET;
  const { monitor } = await (await import('../config/load.js')).loadConfig(config);
  if (monitor === undefined)
    throw new EngineError('ENOENT', `${config} has no "monitor". Add one, or give --socket.`);
  return monitor;
}

/** Sends one command at a time to a monitor, and passes over events. */
export class QmpClient {
  private readonly replies: AsyncGenerator<Reply>;

  private constructor(private readonly socket: Socket) {
    this.replies = this.read();
  }

  static async connect(address: string): Promise<QmpClient> {
    const socket = connect(connectOptions(address)).setTimeout(GREETING_TIMEOUT_MS, () => {
      socket.destroy(new EngineError('ETIMEDOUT', 'it sends no greeting. Another client may be holding it.'));
    });
    const client = new QmpClient(socket);
    try {
      if ((await client.receive()).QMP === undefined)
        throw new EngineError('EPROTO', 'it does not speak QMP.');
      socket.setTimeout(0);
      await client.execute('qmp_capabilities');
      return client;
    } catch (error) {
      client.close();
      throw EngineError.from(error, `Cannot reach the monitor at ${address}`);
    }
  }

  async execute(command: string, args: unknown = {}): Promise<unknown> {
    this.socket.write(formatJson({ execute: command, arguments: args }));
    const reply = await this.receive();
    if (reply.error === undefined) return reply.return;
    throw new EngineError('EIO', reply.error.desc, { qmpClass: reply.error.class });
  }

  close(): void {
    this.socket.destroy();
  }

  private async receive(): Promise<Reply> {
    const next = await this.replies.next();
    if (next.done === true) throw new EngineError('ECONNRESET', 'The daemon has closed the connection.');
    return next.value;
  }

  private async *read(): AsyncGenerator<Reply> {
    const reader = new MessageReader(MAX_REPLY_BYTES);
    try {
      for await (const chunk of this.socket as AsyncIterable<Buffer>) {
        for (const message of reader.read(chunk)) {
          if ('error' in message) throw message.error;
          const reply = (message.value ?? {}) as Reply;
          if (reply.event === undefined) yield reply;
        }
      }
    } catch (error) {
      throw error instanceof EngineError ? error : EngineError.from(error, 'the connection failed');
    }
  }
}

function connectOptions(address: string): NetConnectOpts {
  const match = /^tcp:\[?(.+?)\]?:(\d{1,5})$/.exec(address);
  return match === null ? { path: address } : { host: match[1]!, port: Number(match[2]) };
}
