import type { Stats } from 'ssh2';
import { EngineError, hasCode } from '../../../config/errors.js';
import type { OptionsOf } from '../../../config/schemas/blockdev.js';
import type { DriverContext, DriverDefinition } from '../../block/driver.js';
import { createSize, getSize } from '../../block/size.js';
import { NO_LINK, staysReadOnly, tolerateOutage } from '../remote/resume.js';
import { type Link, RemoteSession } from '../remote/session.js';
import { Operation, type Request, SftpConnection, type SshTarget } from './connection.js';
import { type SharedSsh, SshDriver } from './driver.js';
import { Fence } from './fence.js';
import { prepareLogin } from './login.js';

const DEFAULT_TIMEOUT_SECONDS = 30;
const FLUSH: Request = { operation: Operation.flush, offset: 0 };

type Context = DriverContext<OptionsOf<'ssh'>>;
type Dial = (mode: 'read' | 'write' | 'create') => Promise<SftpConnection>;

/** What a node starts from. */
interface Start extends Pick<SharedSsh, 'readOnly' | 'modifiedSeconds' | 'mayFlush'> {
  link: Link<Request, void>;
  sizeBytes: number;
}

function dialerFor({ options, objects }: Context, label: string, fence: Fence): Dial {
  const { server, path, timeout = DEFAULT_TIMEOUT_SECONDS } = options;
  const place = { host: server.host, port: Number(server.port), path, label, timeoutMs: timeout * 1000 };
  const passphrase = objects?.['passphrase-secret'] as Uint8Array | undefined;
  let target: SshTarget | undefined;
  return async (mode) => {
    target ??= { ...(await prepareLogin(options, passphrase)), ...place, fence };
    return SftpConnection.open(target, mode);
  };
}

async function openFile(
  { settings, objects }: Context,
  dial: Dial,
): Promise<{ connection: SftpConnection; readOnly: boolean }> {
  if (!settings.readOnly) {
    try {
      const connection = await dial(objects?.create === true ? 'create' : 'write');
      return { connection, readOnly: false };
    } catch (error) {
      if (!settings.autoReadOnly || !hasCode(error, 'EACCES')) throw error;
    }
  }
  return { connection: await dial('read'), readOnly: true };
}

async function canFlush({ thread }: Context, connection: SftpConnection, label: string): Promise<boolean> {
  try {
    await connection.send(FLUSH);
    return true;
  } catch (error) {
    if (!hasCode(error, 'ENOTSUP', 'EACCES')) throw error;
    thread.log.warn(
      {},
      `The server of ${label} has no fsync. If it crashes, even flushed writes may be lost.`,
    );
    return false;
  }
}

/** Runs `check`, and closes the connection if that fails. */
async function orClose<T>(connection: SftpConnection, check: (status: Stats) => T | Promise<T>): Promise<T> {
  try {
    return await check(await connection.stat());
  } catch (error) {
    await connection.close();
    throw error;
  }
}

async function startConnected(context: Context, dial: Dial, label: string): Promise<Start> {
  const { connection, readOnly } = await openFile(context, dial);
  return orClose(connection, async (status) => {
    if (!status.isFile() || !Number.isSafeInteger(status.size))
      throw new EngineError('EINVAL', 'it is not a regular file');
    const mayFlush = readOnly || context.settings.noFlush || (await canFlush(context, connection, label));
    const modifiedSeconds = readOnly ? status.mtime : undefined;
    return { link: connection, readOnly, sizeBytes: status.size, modifiedSeconds, mayFlush };
  });
}

function startUnconnected(context: Context, previous: SharedSsh): Start {
  const readOnly = staysReadOnly(context, previous);
  const modifiedSeconds = readOnly ? previous.modifiedSeconds : undefined;
  const { size, mayFlush } = previous;
  return { link: NO_LINK, readOnly, sizeBytes: getSize(size), modifiedSeconds, mayFlush };
}

async function open(context: Context, label: string): Promise<{ driver: SshDriver; shared: SharedSsh }> {
  const { thread, options, settings } = context;
  const previous = context.previous as SharedSsh | undefined;
  const fence = new Fence(previous?.fence);
  const dial = dialerFor(context, label, fence);
  // Only this node's requests are to wait at the fence, and not the restart of a whole thread.
  const connected = fence.hasChanges
    ? undefined
    : await startConnected(context, dial, label).catch((error: unknown) => {
        tolerateOutage(context, error);
      });
  const { link, sizeBytes, ...facts } = connected ?? startUnconnected(context, previous!);
  const { readOnly, modifiedSeconds, mayFlush } = facts;
  async function connect(): Promise<SftpConnection> {
    const next = await dial(readOnly ? 'read' : 'write');
    return orClose(next, ({ size, mtime }) => {
      const isSame =
        modifiedSeconds === undefined
          ? size >= Math.min(sizeBytes, driver.leastBytes)
          : settings.forceShare || (size === sizeBytes && mtime === modifiedSeconds);
      if (!isSame) throw new EngineError('EIO', 'the file has changed on the server');
      return next;
    });
  }
  const delayMs = (options['reconnect-delay'] ?? 0) * 1000;
  const flushRequest = mayFlush && !readOnly && !settings.noFlush ? FLUSH : undefined;
  const session = new RemoteSession<Request, void>(thread, { label, delayMs, flushRequest, connect }, link);
  const shared = { ...facts, size: createSize(sizeBytes), label, fence: fence.cells };
  const driver = new SshDriver(context, shared, session);
  return { driver, shared };
}

export const ssh: DriverDefinition<OptionsOf<'ssh'>, SharedSsh> = {
  objectRoles: { 'passphrase-secret': ['secret'] },

  async open(context) {
    const { server, path } = context.options;
    const label = `${path} on the SSH server ${server.host}:${server.port}`;
    try {
      return await open(context, label);
    } catch (error) {
      throw EngineError.from(error, `Cannot open ${label}`);
    }
  },

  attach: (context, shared) => new SshDriver(context, shared),
};
