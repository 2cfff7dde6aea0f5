import { closeSync } from 'node:fs';
import { constants } from 'node:os';
import { performance } from 'node:perf_hooks';
import { EngineError } from '../../../config/errors.js';
import type { VhostUserBlkExportOptions } from '../../../config/schemas/export.js';
import { check } from '../../../native/index.js';
import { Family, SocketOption, sockets } from '../../../native/socket.js';
import { Interest, Watcher } from '../../aio/watcher.js';
import { describeAddress } from '../../net/address.js';
import { Listener } from '../../net/listener.js';
import type { ControllerContext, ExportController, ExportDetails, ExportType } from '../export.js';
import type { DeviceOptions } from '../virtio/device.js';
import { Channel } from '../../virtio/channel.js';
import { Post, type Server } from './post.js';
import { Queues } from './queues.js';
import { Session, type SessionHost } from './session.js';
import { prepareSignals } from './signals.js';

/** Guests name the disk after it, so it is the one that qemu-storage-daemon gives. */
const SERIAL = 'vhost_user_blk';
/** How long to leave the listener alone when the process is out of descriptors or memory. */
const BACK_OFF_MS = 250;
const WARNING_INTERVAL_MS = 1000;

type Context = ControllerContext<VhostUserBlkExportOptions>;

/** Serves one front end at a time. The next waits in the backlog until the requests of the last have finished. */
class VhostUserController implements ExportController, SessionHost {
  readonly options: VhostUserBlkExportOptions;
  private readonly watcher: Watcher;
  private readonly posts: Post[];
  private onThreadLost: (() => void) | undefined;
  private session: Session | undefined;
  private sessionOver = Promise.resolve();
  private backOff: NodeJS.Timeout | undefined;
  private lastWarningMs = -Infinity;

  constructor(
    private readonly context: Context,
    private readonly listener: Listener,
    private readonly servers: Server[],
  ) {
    this.options = context.options;
    this.watcher = new Watcher(listener.fds[0]!, this.accept);
    this.posts = servers.map((server) => new Post(server));
    void this.followSize();
  }

  describe(): ExportDetails {
    return {};
  }

  countClients(): number {
    return this.session === undefined ? 0 : 1;
  }

  /** Requests that nobody has recorded cannot be left to the next back end, so they finish now. */
  async collect(): Promise<void> {
    this.watcher.close();
    if (this.session?.queues.inflight !== undefined) return;
    // What a lost thread had taken would wait for `stop`.
    await Promise.race([this.disconnect(), new Promise<void>((resolve) => (this.onThreadLost = resolve))]);
  }

  suspend(position: number): void {
    this.posts[position]!.noteLoss();
    this.onThreadLost?.();
  }

  resume(position: number): Promise<void> {
    this.posts[position]!.renew();
    // It may have to wait for a change, and that for requests which are held until this has returned.
    void this.session?.queues.revive();
    return Promise.resolve();
  }

  async stop(): Promise<void> {
    this.watcher.close();
    clearTimeout(this.backOff);
    this.listener.close();
    for (const post of this.posts) post.giveUp();
    await this.disconnect();
    await closeAll(this.servers);
  }

  abandon(): void {
    this.listener.removeFile();
  }

  async size(): Promise<number> {
    const sizeBytes = await this.posts[0]!.persist((server) => server.call('size'));
    if (sizeBytes === undefined) throw new EngineError('ENOTCONN', 'the export has stopped');
    return sizeBytes;
  }

  warn(message: string): void {
    if (performance.now() - this.lastWarningMs < WARNING_INTERVAL_MS) return;
    this.lastWarningMs = performance.now();
    this.context.log.warn({}, message);
  }

  private disconnect(): Promise<void> {
    this.session?.end();
    return this.sessionOver;
  }

  private async followSize(): Promise<void> {
    for (let size: number | undefined = -1; size !== undefined;) {
      const known: number = size;
      size = await this.posts[0]!.persist((server) => server.call('nextSize', known));
      if (size !== undefined) this.session?.announceResize();
    }
  }

  private readonly listen = (): void => {
    this.watcher.set(Interest.readable);
  };

  private readonly accept = (): void => {
    const fd = sockets.socketAccept(this.listener.fds[0]!);
    if (fd === -constants.errno.EAGAIN) return;
    this.watcher.set(Interest.none);
    try {
      this.sessionOver = this.serve(new Channel(check(fd, 'Cannot accept a front end')));
    } catch (error) {
      if (fd >= 0) closeSync(fd);
      this.warn(EngineError.from(error).message);
      this.backOff = setTimeout(this.listen, BACK_OFF_MS);
    }
  };

  private async serve(channel: Channel): Promise<void> {
    const queues = new Queues(this.posts, this.options['num-queues']);
    const report = (error: unknown): void => {
      this.warn(`The front end is cut off: ${EngineError.from(error).message}`);
    };
    this.session = new Session(this, channel, queues);
    await this.session.run().catch(report);
    // Once the front end sees the end, it takes the rings for its own again.
    await queues.close().catch(report);
    channel.close();
    this.session = undefined;
    this.listen();
  }
}

async function closeAll(servers: Server[]): Promise<void> {
  await Promise.allSettled(servers.map((server) => server.call('close')));
}

export const vhostUserExport: ExportType<VhostUserBlkExportOptions> = {
  // A guest that outlives the daemon sees no power cut, and goes on trusting what it has not flushed.
  savesChanges: (options) => options['survive-kill'],

  async start(context) {
    const { addr, 'logical-block-size': blockBytes } = context.options;
    prepareSignals();
    const listener = await Listener.open(addr);
    let servers: Server[] = [];
    try {
      if (sockets.socketGetOption(listener.fds[0]!, ...SocketOption.family) !== Family.unix) {
        throw new EngineError(
          'EINVAL',
          `vhost-user needs a unix socket, and ${describeAddress(addr)} is not one.`,
        );
      }
      servers = await context.createServers({
        blockBytes,
        serial: SERIAL,
      } satisfies DeviceOptions);
      return new VhostUserController(context, listener, servers);
    } catch (error) {
      listener.close();
      await closeAll(servers);
      throw error;
    }
  },
};
