import { EngineError } from '../../../config/errors.js';
import type { OptionsOf } from '../../../config/schemas/blockdev.js';
import type { DriverContext, DriverDefinition } from '../../block/driver.js';
import { alignDown } from '../../block/offsets.js';
import { createSize } from '../../block/size.js';
import { ExportFlag } from '../../nbd/protocol.js';
import { describeAddress } from '../../net/address.js';
import { CREDENTIAL_TYPES, credentialsFor } from '../../net/tls-credentials.js';
import { NO_LINK, tolerateOutage } from '../remote/resume.js';
import { retryUntil } from '../remote/session.js';
import { Connection, type Target } from './connection.js';
import { alignmentOf, NbdDriver, type SharedNbd } from './driver.js';
import { type FirstLink, Session } from './session.js';
import { SideConnection } from './side-connection.js';

function targetOf({ options, objects }: DriverContext<OptionsOf<'nbd'>>): Target {
  const { server, export: exportName = '', 'tls-creds': id = '' } = options;
  const credentials = objects?.['tls-creds'];
  return {
    address: server,
    exportName,
    credentials: credentials === undefined ? undefined : credentialsFor('client', id, credentials),
    hostname: options['tls-hostname'],
    label: `the NBD export ${JSON.stringify(exportName)} at ${describeAddress(server)}`,
  };
}

async function connectFirst(context: DriverContext<OptionsOf<'nbd'>>, target: Target): Promise<FirstLink> {
  const deadlineMs = performance.now() + (context.options['open-timeout'] ?? 0) * 1000;
  try {
    return await retryUntil(deadlineMs, () => Connection.open(context.thread.aio, target));
  } catch (error) {
    if (target.address.type === 'fd') throw error;
    tolerateOutage(context, error);
    return { ...NO_LINK, offer: (context.previous as SharedNbd).offer };
  }
}

export const nbd: DriverDefinition<OptionsOf<'nbd'>, SharedNbd> = {
  objectRoles: { 'tls-creds': CREDENTIAL_TYPES },

  async open(context) {
    const { thread, options, settings } = context;
    const target = targetOf(context);
    const connection = await connectFirst(context, target).catch((error: unknown) => {
      throw EngineError.from(error, `Cannot open ${target.label}`);
    });
    const { offer } = connection;
    const readOnly = settings.readOnly || (offer.flags & ExportFlag.readOnly) !== 0;
    if (readOnly && !settings.readOnly && !settings.autoReadOnly) {
      await connection.close();
      throw new EngineError(
        'EROFS',
        `Cannot write to ${target.label}: it is read-only. ` +
          'Set read-only=on, or send writes to a temporary overlay with --snapshot.',
      );
    }
    // No request that keeps to the server's block size can reach a last, partial block.
    const shared = { size: createSize(alignDown(offer.sizeBytes, alignmentOf(offer))), offer, readOnly };
    const flushes = (offer.flags & ExportFlag.flush) !== 0 && !settings.noFlush;
    const session = new Session(
      thread,
      target,
      connection,
      (options['reconnect-delay'] ?? 0) * 1000,
      flushes,
    );
    return { driver: new NbdDriver(context, shared, { session }), shared };
  },

  attach(context, shared) {
    const { offer, readOnly } = shared;
    const mayConnect =
      readOnly && (offer.flags & ExportFlag.multiConn) !== 0 && context.options.server.type !== 'fd';
    const side = mayConnect ? new SideConnection(context.thread.aio, targetOf(context), offer) : undefined;
    return new NbdDriver(context, shared, { side });
  },
};
