import { isDeepStrictEqual } from 'node:util';
import { EngineError } from '../../../config/errors.js';
import type { OptionsOf } from '../../../config/schemas/blockdev.js';
import type { DriverContext, DriverDefinition } from '../../block/driver.js';
import { createSize } from '../../block/size.js';
import { RequestType } from '../../virtio/layout.js';
import { readOnlyError } from '../remote/access.js';
import { NO_LINK, tolerateOutage } from '../remote/resume.js';
import { RemoteSession } from '../remote/session.js';
import { Connection, type Request } from './connection.js';
import { startDevice } from './device.js';
import { type SharedVirtio, VirtioDriver } from './driver.js';
import { Holdings } from './holdings.js';
import type { Shape } from './shape.js';
import { VhostUserTransport } from './vhost-user.js';
import { resetDevice, VhostVdpaTransport } from './vhost-vdpa.js';

const DEFAULT_TIMEOUT_SECONDS = 60;
const FLUSH: Request = { type: RequestType.flush, offset: 0, length: 0 };

type Options = OptionsOf<'virtio-blk-vhost-user' | 'virtio-blk-vhost-vdpa'>;
type Context = DriverContext<Options>;

async function connect(
  { thread, options, fdset }: Context,
  holdings: Holdings,
): Promise<{ connection: Connection; shape: Shape }> {
  const { driver, path, timeout = DEFAULT_TIMEOUT_SECONDS } = options;
  const transport =
    driver === 'virtio-blk-vhost-user'
      ? new VhostUserTransport(path, timeout * 1000)
      : new VhostVdpaTransport(thread.aio.pool, holdings, path, fdset);
  const device = await startDevice(transport, holdings);
  const connection = new Connection(thread.aio.loop, device, timeout * 1000);
  if (transport instanceof VhostUserTransport) {
    void transport.whenGone().then((reason) => {
      connection.onFault(reason);
    });
  }
  return { connection, shape: device.shape };
}

async function open(context: Context): Promise<{ driver: VirtioDriver; shared: SharedVirtio }> {
  const { thread, options, settings, fdset } = context;
  const label = `the ${options.driver.replace('virtio-blk-', '')} device ${options.path}`;
  const holdings = new Holdings();
  const isBorrowed = fdset !== undefined;
  const { connection, shape } = await connect(context, holdings).catch((cause: unknown) => {
    const error = EngineError.from(cause, `Cannot open ${label}`);
    if (isBorrowed) throw error;
    tolerateOutage(context, error);
    return { connection: NO_LINK, shape: (context.previous as SharedVirtio).shape };
  });
  if (shape.readOnly && !settings.readOnly && !settings.autoReadOnly) {
    await connection.close();
    throw readOnlyError(label, 'it is read-only');
  }
  const server = {
    label,
    delayMs: (options['reconnect-delay'] ?? 0) * 1000,
    flushRequest: shape.hasCache && !settings.noFlush ? FLUSH : undefined,
    // A device may pass on the result of its host's fdatasync.
    reportsLossOnce: true,
    whyFinal: isBorrowed ? 'a device from an fdset is not started again. Open the node again' : undefined,
    async connect(): Promise<Connection> {
      const next = await connect(context, holdings);
      if (isDeepStrictEqual(next.shape, shape)) return next.connection;
      await next.connection.close();
      throw new EngineError('EIO', 'its size or its abilities have changed');
    },
  };
  const shared = { size: createSize(shape.sizeBytes), shape, label, holdings: holdings.cells, isBorrowed };
  const session = new RemoteSession<Request, void>(thread, server, connection);
  return { driver: new VirtioDriver(context, shared, session), shared };
}

/** The drivers `virtio-blk-vhost-user` and `virtio-blk-vhost-vdpa`. */
export const virtioBlk: DriverDefinition<Options, SharedVirtio> = {
  open,
  attach: (context, shared) => new VirtioDriver(context, shared),
  abandon(shared) {
    const holdings = new Holdings(shared.holdings);
    if (shared.isBorrowed && holdings.deviceFd !== undefined) resetDevice(holdings.deviceFd);
    return holdings.release();
  },
};
