import { EngineError } from '../config/errors.js';
import type { NbdServerOptions } from '../config/schemas/nbd.js';
import type { Remote } from '../engine/exports/export.js';
import { createCounter, type Listing, type NbdDirectory } from '../engine/exports/nbd/catalog.js';
import type { Front } from '../engine/exports/nbd/front.js';
import { describeAddress } from '../engine/net/address.js';
import type { Authorization } from '../engine/net/authorization.js';
import { Listener } from '../engine/net/listener.js';
import { CREDENTIAL_TYPES, credentialsFor } from '../engine/net/tls-credentials.js';
import type { ServerSecurity } from '../engine/net/tls.js';
import { orUndo, runAll, settleAll } from './steps.js';
import type { Supervisor } from './supervisor.js';

const AUTHORIZATION_TYPES = ['authz-simple', 'authz-list', 'authz-list-file', 'authz-listfile'];
const MAX_SEATS = 2 ** 31 - 1;

/** The supervisor's hold on the NBD server: its sockets, its names, and a front on each thread of the pool. */
export class NbdServer implements NbdDirectory {
  readonly label = 'the NBD server';
  readonly seats = { free: createCounter() };
  readonly takesOneClient: boolean;
  private readonly names = new Set<string>();
  private readonly fronts: Remote<Front>[] = [];
  private listener: Listener | undefined;

  constructor(
    private readonly supervisor: Supervisor,
    private readonly options: NbdServerOptions,
  ) {
    const limit = options['max-connections'];
    this.seats.free[0] = limit === 0 ? MAX_SEATS : Math.min(limit, MAX_SEATS);
    this.takesOneClient = limit === 1;
  }

  /** Clients can connect from here on, and wait in the kernel until `accept`. */
  async listen(): Promise<void> {
    const { threads, exports, log } = this.supervisor;
    const security = this.findSecurity();
    this.listener = await Listener.open(this.options.addr);
    const setup = { seats: this.seats, handshakeMaxSeconds: this.options['handshake-max-seconds'], security };
    await settleAll(
      (await threads.pool()).map(async (thread) => {
        const serverId = exports.newServerId();
        await thread.call('createNbdFront', serverId, setup);
        this.fronts.push({
          call: (method, ...args) => thread.call('callServer', serverId, method, args) as never,
        });
      }),
    );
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
    const places = await settleAll(this.fronts.map((front) => front.call('place')));
    await this.fronts[0]!.call('accept', this.listener!.fds, places);
  }

  async publish(listing: Listing): Promise<void> {
    if (this.names.has(listing.name)) {
      throw new EngineError('EEXIST', `The NBD server already has an export named "${listing.name}".`);
    }
    this.names.add(listing.name);
    await settleAll(this.fronts.map((front) => front.call('publish', listing)));
  }

  async withdraw(name: string): Promise<void> {
    this.names.delete(name);
    await settleAll(this.fronts.map((front) => front.call('withdraw', name)));
  }

  /** Its exports must be gone. */
  stop(): Promise<void> {
    this.supervisor.exports.nbdServer = undefined;
    this.supervisor.objects.release(this);
    // In order, so that the one that accepts stops first.
    return runAll([...this.fronts.map((front) => () => front.call('close')), () => this.listener?.close()]);
  }

  /** The process is exiting without a stop. */
  abandon(): void {
    this.listener?.removeFile();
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
