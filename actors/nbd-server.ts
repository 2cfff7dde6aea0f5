import { EngineError } from '../config/errors.js';
import type { NbdServerOptions } from '../config/schemas/nbd.js';
import type { Remote } from '../engine/exports/export.js';
import { createTally, type Listing, type NbdDirectory, type Seats } from '../engine/exports/nbd/catalog.js';
import type { Front } from '../engine/exports/nbd/front.js';
import type { FrontSetup } from '../engine/exports/nbd/newcomer.js';
import { describeAddress } from '../engine/net/address.js';
import type { Authorization } from '../engine/net/authorization.js';
import { Listener } from '../engine/net/listener.js';
import { CREDENTIAL_TYPES, credentialsFor } from '../engine/net/tls-credentials.js';
import type { ServerSecurity } from '../engine/net/tls.js';
import type { IoThreadHandle } from './iothread-handle.js';
import { settleAll } from '../engine/concurrency.js';
import { orUndo, runAll } from './steps.js';
import type { Supervisor } from './supervisor.js';

const AUTHORIZATION_TYPES = ['authz-simple', 'authz-list', 'authz-list-file', 'authz-listfile'];

/** The supervisor's hold on the NBD server: its sockets, its names, and a front on each thread of the pool. */
export class NbdServer implements NbdDirectory {
  readonly label = 'the NBD server';
  readonly seats: Seats;
  readonly takesOneClient: boolean;
  private readonly listings = new Map<string, Listing>();
  /** The pool. The first one's front accepts. */
  private threads: IoThreadHandle[] = [];
  /** A thread that has died has none until `restoreFronts`. */
  private readonly fronts = new Map<IoThreadHandle, Remote<Front>>();
  private setup!: FrontSetup;
  private state: 'starting' | 'accepting' | 'suspended' = 'starting';
  private listener: Listener | undefined;

  constructor(
    private readonly supervisor: Supervisor,
    private readonly options: NbdServerOptions,
  ) {
    const limit = options['max-connections'];
    this.seats = { limit: limit === 0 ? Infinity : limit, taken: createTally() };
    this.takesOneClient = limit === 1;
  }

  /** Clients can connect from here on, and wait in the kernel until `accept`. */
  async listen(): Promise<void> {
    const { threads, log } = this.supervisor;
    const security = this.findSecurity();
    this.listener = await Listener.open(this.options.addr);
    this.setup = { seats: this.seats, handshakeMaxSeconds: this.options['handshake-max-seconds'], security };
    this.threads = await threads.pool();
    await this.restoreFronts();
    const address = describeAddress(this.options.addr);
    log.info({ address, tls: security !== undefined }, 'The NBD server is listening');
    if (security === undefined && !this.listener.isLocal) {
      log.warn(
        { address },
        'The NBD server listens beyond loopback without TLS, so anyone who can reach it can use its exports. ' +
          'Set tls-creds, or listen on loopback or a unix socket.',
      );
    }
  }

  async accept(): Promise<void> {
    this.supervisor.threads.checkComplete();
    const fronts = this.threads.map((thread) => this.fronts.get(thread)!);
    const places = await settleAll(fronts.map((front) => front.call('place')));
    this.supervisor.threads.checkComplete();
    this.state = 'accepting';
    await fronts[0]!.call('accept', this.listener!.fds, places);
  }

  /** The thread has just died, and its connections have closed. New clients wait in the kernel until `acceptAgain`. */
  suspend(thread: IoThreadHandle): void {
    const listings = [...this.listings.values()];
    for (const tally of [this.seats.taken, ...listings.map(({ clients }) => clients)])
      Atomics.store(tally, thread.index, 0);
    const servedExport = listings.some(({ servers }) =>
      servers.some(({ threadIndex }) => threadIndex === thread.index),
    );
    if (!(this.fronts.delete(thread) || servedExport) || this.state !== 'accepting') return;
    this.state = 'suspended';
    this.fronts
      .get(this.threads[0]!)
      ?.call('stopAccepting')
      .catch(() => undefined);
  }

  /** Gives a front to every thread that lacks one. */
  async restoreFronts(): Promise<void> {
    const lacking = this.threads.filter((thread) => !this.fronts.has(thread));
    await settleAll(lacking.map((thread) => this.createFront(thread)));
  }

  async acceptAgain(): Promise<void> {
    if (this.state === 'suspended') await this.accept();
  }

  async publish(listing: Listing): Promise<void> {
    if (this.listings.has(listing.name)) {
      throw new EngineError('EEXIST', `The NBD server already has an export named "${listing.name}".`);
    }
    await this.update(listing);
  }

  update(listing: Listing): Promise<void> {
    this.listings.set(listing.name, listing);
    return this.tellFronts((front) => front.call('publish', listing));
  }

  withdraw(name: string): Promise<void> {
    this.listings.delete(name);
    return this.tellFronts((front) => front.call('withdraw', name));
  }

  /** Its exports must be gone. */
  stop(): Promise<void> {
    this.supervisor.exports.nbdServer = undefined;
    this.supervisor.objects.release(this);
    // In order, so that the one that accepts stops first.
    return runAll([
      ...this.threads.map((thread) => () => this.fronts.get(thread)?.call('close')),
      () => this.listener?.close(),
    ]);
  }

  /** The process is exiting without a stop. */
  abandon(): void {
    this.listener?.removeFile();
  }

  private async createFront(thread: IoThreadHandle): Promise<void> {
    const serverId = this.supervisor.exports.newServerId();
    await thread.call('createNbdFront', serverId, this.setup);
    const front: Remote<Front> = {
      call: (method, ...args) => thread.call('callServer', serverId, method, args) as never,
    };
    this.fronts.set(thread, front);
    await settleAll([...this.listings.values()].map((listing) => front.call('publish', listing)));
  }

  /** The successor of a front that dies is told everything anew. */
  private async tellFronts(tell: (front: Remote<Front>) => Promise<void>): Promise<void> {
    await settleAll(
      [...this.fronts].map(([thread, front]) =>
        tell(front).catch((error: unknown) => {
          if (thread.isAlive) throw error;
        }),
      ),
    );
  }

  private findSecurity(): ServerSecurity | undefined {
    const { objects } = this.supervisor;
    const { 'tls-creds': id, 'tls-authz': authorizationId } = this.options;
    if (id === undefined && authorizationId === undefined) return undefined;
    if (id === undefined)
      throw new EngineError('EINVAL', 'The NBD server has tls-authz, which needs tls-creds.');
    const credentials = credentialsFor('server', id, objects.use(id, CREDENTIAL_TYPES, this));
    if (authorizationId === undefined) return { credentials, authorization: undefined };
    if (credentials.kind === 'x509' && !credentials.verifyPeer) {
      throw new EngineError(
        'EINVAL',
        `tls-authz needs to know who a client is. Set verify-peer=on in "${id}".`,
      );
    }
    return {
      credentials,
      authorization: objects.use(authorizationId, AUTHORIZATION_TYPES, this) as Authorization,
    };
  }
}

/** With `later`, the caller calls `accept`, so that the first client finds every export of a configuration. */
export async function startNbdServer(
  supervisor: Supervisor,
  options: NbdServerOptions,
  later = false,
): Promise<void> {
  if (supervisor.exports.nbdServer !== undefined) {
    throw new EngineError('EEXIST', 'The NBD server is already running.');
  }
  const server = new NbdServer(supervisor, options);
  supervisor.exports.nbdServer = server;
  await orUndo(
    async () => {
      await server.listen();
      if (!later) await server.accept();
    },
    () => server.stop(),
  );
}
