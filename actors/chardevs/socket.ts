import { closeSync } from 'node:fs';
import { Socket } from 'node:net';
import { setTimeout } from 'node:timers/promises';
import { EngineError } from '../../config/errors.js';
import type { Logger } from '../../config/logger.js';
import type { ChardevOptionsOf } from '../../config/schemas/chardev.js';
import type { SocketAddress } from '../../config/schemas/socket.js';
import { describeAddress } from '../../engine/net/address.js';
import { Listener } from '../../engine/net/listener.js';
import { check, native } from '../../native/index.js';
import { settleAll } from '../../engine/concurrency.js';
import { orUndo } from '../steps.js';
import type { Chardev, Frontend } from './chardev.js';
import { Connection } from './connection.js';
import { accept, connect, portOf } from './socket-calls.js';
import { SocketSource } from './socket-source.js';

type Options = ChardevOptionsOf<'socket'>;

/** After a failure such as running out of descriptors. */
const ACCEPT_RETRY_MS = 1000;

/** `stopping` ends the wait for a client or a server. */
export async function openSocketChardev(
  options: Options,
  log: Logger,
  stopping: AbortSignal,
): Promise<Chardev> {
  const address = addressOf(options);
  const { server = false, wait = server, reconnect = 0 } = options;
  if (server ? reconnect > 0 : (options.wait ?? options['max-connections']) !== undefined) {
    throw new EngineError(
      'EINVAL',
      '"wait" and "max-connections" are for a server, and "reconnect" is for a client.',
    );
  }
  const listener = server ? await Listener.open(address) : undefined;
  if (listener !== undefined && address.type === 'inet') address.port = String(portOf(listener));
  const chardev = new SocketChardev(options, address, listener, log);
  if (wait) log.info({ chardev: options.id }, `Waiting for a connection on ${describeAddress(address)}`);
  if (server ? wait : reconnect === 0) {
    await orUndo(
      () => chardev.meetFirstPeer(stopping),
      () => chardev.close(),
    );
  }
  return chardev;
}

function addressOf({ path, host, port, fd, ipv4, ipv6 }: Options): SocketAddress {
  if ([path, host ?? port, fd].filter((value) => value !== undefined).length === 1) {
    if (path !== undefined) return { type: 'unix', path };
    if (fd !== undefined) return { type: 'fd', str: String(fd) };
    if (host !== undefined && port !== undefined) return { type: 'inet', host, port, ipv4, ipv6 };
  }
  throw new EngineError('EINVAL', 'give either "path", or "host" and "port", or "fd".');
}

/** A server or a client. Clients beyond a server's limit wait in the kernel's queue. */
class SocketChardev implements Chardev {
  private readonly connections = new Set<Connection>();
  private readonly closing = new AbortController();
  private firstPeer: Connection | undefined;
  private serving: Promise<void> | undefined;
  private onVacancy = (): void => undefined;

  constructor(
    private readonly options: Options,
    private readonly address: SocketAddress,
    private readonly listener: Listener | undefined,
    private readonly log: Logger,
  ) {}

  get filename(): string {
    const { address } = this;
    const scheme = { unix: 'unix', inet: 'tcp', fd: 'fd' }[address.type];
    const name = `${scheme}:${address.type === 'fd' ? address.str : describeAddress(address)}`;
    return `${this.connections.size === 0 ? 'disconnected:' : ''}${name}${this.listener ? ',server=on' : ''}`;
  }

  async meetFirstPeer(signal: AbortSignal): Promise<void> {
    this.firstPeer = await this.meet(signal);
  }

  attach(frontend: Frontend): void {
    this.serving = this.serve(frontend);
  }

  abandon(): void {
    this.listener?.removeFile();
  }

  async close(): Promise<void> {
    this.closing.abort();
    this.onVacancy();
    await this.serving;
    this.listener?.close();
    await settleAll([...this.connections].map((connection) => connection.close()));
  }

  private async serve(frontend: Frontend): Promise<void> {
    const { signal } = this.closing;
    const { id, reconnect = 0, 'max-connections': limit = 1 } = this.options;
    const converse = (connection: Connection): void =>
      void frontend(connection).then(() => connection.close());
    const pause = (ms: number): Promise<unknown> =>
      setTimeout(ms, undefined, { signal }).catch(() => undefined);
    if (this.firstPeer !== undefined) converse(this.firstPeer);
    if (this.listener === undefined && reconnect === 0) return;
    while (!signal.aborted) {
      if (this.connections.size >= limit) {
        await new Promise<void>((resolve) => (this.onVacancy = resolve));
        if (reconnect > 0) await pause(reconnect * 1000);
        continue;
      }
      await this.meet(signal).then(converse, (error: unknown) => {
        this.log.debug({ chardev: id }, EngineError.from(error).message);
        return pause(reconnect * 1000 || ACCEPT_RETRY_MS);
      });
    }
  }

  private async meet(signal: AbortSignal): Promise<Connection> {
    const fd = await (this.listener ? accept(this.listener, signal) : connect(this.address, signal));
    const duplicate = native.duplicate(fd);
    if (duplicate < 0) closeSync(fd);
    check(duplicate, 'cannot take a connection');
    const socket = new Socket({ fd, readable: false, writable: true }).setNoDelay(
      this.options.nodelay ?? false,
    );
    const connection = new Connection(new SocketSource(duplicate, socket), socket);
    this.connections.add(connection);
    void connection.closed.then(() => {
      this.connections.delete(connection);
      this.onVacancy();
    });
    return connection;
  }
}
