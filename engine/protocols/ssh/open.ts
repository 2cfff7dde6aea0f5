import type { Stats } from 'ssh2';
import { EngineError, hasCode } from '../../../config/errors.js';
import type { OptionsOf } from '../../../config/schemas/blockdev.js';
import type { DriverContext, DriverDefinition } from '../../block/driver.js';
import { createSize } from '../../block/size.js';
import { RemoteSession } from '../remote/session.js';
import { Operation, type Request, SftpConnection, type SshTarget } from './connection.js';
import { type SharedSsh, SshDriver } from './driver.js';
import { prepareLogin } from './login.js';

const DEFAULT_TIMEOUT_SECONDS = 30;
const FLUSH: Request = { operation: Operation.flush, offset: 0 };

type Context = DriverContext<OptionsOf<'ssh'>>;

async function openFile(
  { settings, objects }: Context,
  target: SshTarget,
): Promise<{ connection: SftpConnection; readOnly: boolean }> {
  if (!settings.readOnly) {
    try {
      const connection = await SftpConnection.open(target, objects?.create === true ? 'create' : 'write');
      return { connection, readOnly: false };
    } catch (error) {
      if (!settings.autoReadOnly || !hasCode(error, 'EACCES')) throw error;
    }
  }
  return { connection: await SftpConnection.open(target, 'read'), readOnly: true };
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

async function open(context: Context, target: SshTarget): Promise<{ driver: SshDriver; shared: SharedSsh }> {
  const { thread, options, settings } = context;
  const { label } = target;
  const { connection, readOnly } = await openFile(context, target);
  return orClose(connection, async (first) => {
    if (!first.isFile() || !Number.isSafeInteger(first.size))
      throw new EngineError('EINVAL', 'it is not a regular file');
    const flushes = !readOnly && !settings.noFlush && (await canFlush(context, connection, label));
    async function connect(): Promise<SftpConnection> {
      const next = await SftpConnection.open(target, readOnly ? 'read' : 'write');
      return orClose(next, ({ size, mtime }) => {
        const isSame = readOnly
          ? settings.forceShare || (size === first.size && mtime === first.mtime)
          : size >= Math.min(first.size, driver.leastBytes);
        if (!isSame) throw new EngineError('EIO', 'the file has changed on the server');
        return next;
      });
    }
    const onClose = (): void => target.straggler?.abandon();
    const delayMs = (options['reconnect-delay'] ?? 0) * 1000;
    const server = { label, delayMs, flushRequest: flushes ? FLUSH : undefined, connect, onClose };
    const shared = { size: createSize(first.size), readOnly, label };
    const driver = new SshDriver(
      context,
      shared,
      new RemoteSession<Request, void>(thread, server, connection),
    );
    return { driver, shared };
  });
}

export const ssh: DriverDefinition<OptionsOf<'ssh'>, SharedSsh> = {
  objectRoles: { 'passphrase-secret': ['secret'] },

  async open(context) {
    const { options, objects } = context;
    const { server, path, timeout = DEFAULT_TIMEOUT_SECONDS } = options;
    const label = `${path} on the SSH server ${server.host}:${server.port}`;
    try {
      const login = await prepareLogin(options, objects?.['passphrase-secret'] as Uint8Array | undefined);
      const address = { host: server.host, port: Number(server.port) };
      return await open(context, { ...login, ...address, path, label, timeoutMs: timeout * 1000 });
    } catch (error) {
      throw EngineError.from(error, `Cannot open ${label}`);
    }
  },

  attach: (context, shared) => new SshDriver(context, shared),
};
