import { once } from 'node:events';
import { connect } from 'node:net';
import { createInterface } from 'node:readline';

/** A plain QMP client, which shares no code with the engine. */
export class Monitor {
  events = [];

  constructor(t, socket) {
    this.socket = socket.on('error', () => undefined);
    const reader = createInterface({ input: socket, crlfDelay: Infinity }).on('error', () => undefined);
    this.lines = reader[Symbol.asyncIterator]();
    t.teardown(() => socket.destroy());
  }

  /** Connects and reads the greeting. Unless `capabilities` is null, it also negotiates. */
  static async open(t, address, capabilities = {}) {
    const socket = connect(address);
    await once(socket, 'connect');
    const monitor = new Monitor(t, socket);
    monitor.greeting = await monitor.next();
    if (capabilities !== null) await monitor.execute('qmp_capabilities', capabilities);
    return monitor;
  }

  /** Undefined once the connection has ended. */
  async line() {
    return (await this.lines.next()).value;
  }

  async next() {
    const line = await this.line();
    return line === undefined ? undefined : JSON.parse(line);
  }

  /** The next message that is not an event. */
  async reply() {
    for (;;) {
      const message = await this.next();
      if (message?.event === undefined) return message;
      this.events.push(message);
    }
  }

  async execute(execute, args) {
    this.socket.write(JSON.stringify({ execute, arguments: args }));
    const reply = await this.reply();
    if (reply.error) throw Object.assign(new Error(reply.error.desc), { class: reply.error.class });
    return reply.return;
  }
}
