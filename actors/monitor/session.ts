import { EngineError } from '../../config/errors.js';
import { controlCommands } from '../../config/schemas/commands/control.js';
import { parseStrict } from '../../config/validate.js';
import type { Connection } from '../chardevs/connection.js';
import { findCommand, runCommand } from '../commands/index.js';
import type { Supervisor } from '../supervisor.js';
import { formatJson } from './json.js';
import { type Message, MessageReader } from './message-reader.js';
import { isObject, readRequest, type Request } from './request.js';
import { VERSION } from './version.js';

/** How many commands may wait while the monitor goes on reading, in search of out-of-band ones. */
const MAX_QUEUED_COMMANDS = 8;
const MAX_UNREAD_BYTES = 4 * 1024 * 1024;

/** One client's dialogue with a monitor. */
export class Session {
  private negotiated = false;
  private allowsOutOfBand = false;
  /** The commands that are not yet answered, oldest first. None rejects. */
  private readonly queue: Promise<void>[] = [];

  constructor(
    private readonly supervisor: Supervisor,
    private readonly connection: Connection,
    private readonly pretty: boolean,
  ) {}

  /** Resolves once the client has no more to say and all of it is answered. */
  async run(): Promise<void> {
    const { supervisor, connection } = this;
    const reader = new MessageReader();
    supervisor.listeners.add(this.onEvent);
    void connection.closed.then(() => supervisor.listeners.delete(this.onEvent));
    this.send({ QMP: { version: VERSION, capabilities: ['oob'] } });
    for await (const chunk of connection.input) {
      for (const message of reader.read(chunk)) await this.accept(message);
    }
    await Promise.all(this.queue);
  }

  /** Resolves when the next message may be read. A client that reads no replies is not listened to. */
  private async accept(message: Message): Promise<void> {
    await this.connection.drained();
    const value = 'value' in message ? message.value : undefined;
    if (isObject(value) && 'exec-oob' in value && !('execute' in value)) return this.answer(message);
    const turn = this.queue.at(-1) ?? Promise.resolve();
    this.queue.push(turn.then(() => this.answer(message)).finally(() => void this.queue.shift()));
    if (this.queue.length >= (this.allowsOutOfBand ? MAX_QUEUED_COMMANDS : 1)) await this.queue[0];
  }

  private async answer(message: Message): Promise<void> {
    const id = 'value' in message && isObject(message.value) ? message.value.id : undefined;
    try {
      if ('error' in message) throw message.error;
      this.send({ return: await this.execute(readRequest(message.value, this.allowsOutOfBand)), id });
    } catch (cause) {
      const error = EngineError.from(cause);
      this.send({ id, error: { class: error.qmpClass, desc: error.message } });
    }
  }

  private async execute(request: Request): Promise<unknown> {
    const { supervisor, connection } = this;
    const { command, args, outOfBand } = request;
    if (!this.negotiated) return this.negotiate(request);
    const run = (): Promise<unknown> => runCommand(supervisor, command, args, connection);
    if (outOfBand) {
      if (findCommand(command).allowOob === true) return run();
      throw new EngineError('EINVAL', `The command ${command} does not support OOB`);
    }
    const result = await supervisor.exclusively(run);
    // Whoever has this reply may take it that the images are flushed and unlocked.
    if (command === 'quit') await supervisor.dismantled;
    return result;
  }

  private negotiate({ command, args }: Request): object {
    if (command !== 'qmp_capabilities') {
      throw new EngineError('ENOSYS', "Expecting capabilities negotiation with 'qmp_capabilities'", {
        qmpClass: 'CommandNotFound',
      });
    }
    const { enable = [] } = parseStrict(controlCommands.qmp_capabilities.arguments, args, command);
    this.allowsOutOfBand = enable.includes('oob');
    this.negotiated = true;
    return {};
  }

  private readonly onEvent = (event: string, data: object): void => {
    if (!this.negotiated) return;
    if (this.connection.unreadBytes > MAX_UNREAD_BYTES) {
      // Dropping only the event would leave the client with a wrong picture and no way to know.
      this.supervisor.log.warn({}, 'A monitor client has stopped reading, and is disconnected');
      this.connection.destroy();
      return;
    }
    const nowUs = Date.now() * 1000;
    this.send({ timestamp: { seconds: Math.floor(nowUs / 1e6), microseconds: nowUs % 1e6 }, event, data });
  };

  private send(message: object): void {
    this.connection.write(`${formatJson(message, this.pretty)}\n`.replaceAll('\n', '\r\n'));
  }
}
