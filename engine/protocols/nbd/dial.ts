import { EngineError } from '../../../config/errors.js';
import type { SocketAddress } from '../../../config/schemas/socket.js';
import type { AioContext } from '../../aio/context.js';
import { SocketStream } from '../../aio/socket-stream.js';
import { MessageStream } from '../../nbd/messages.js';
import { duplicateSocket, resolveAddress, startConnecting, tuneConnection } from '../../net/address.js';
import type { TlsCredentials } from '../../net/tls-credentials.js';
import { ClientHandshake } from './handshake.js';

/** For each address, from connecting to the end of the handshake. */
const TIMEOUT_SECONDS = 10;

export interface Server {
  address: SocketAddress;
  credentials?: TlsCredentials | undefined;
  /** The name that its certificate must have. Default: the address's host. */
  hostname?: string | undefined;
}

/**
 * Connects, starts TLS if there are credentials, and lets `finish` do the rest of the handshake. If that succeeds,
 * the stream is the caller's to close.
 */
export async function dial<T>(
  aio: AioContext,
  server: Server,
  finish: (handshake: ClientHandshake) => Promise<T>,
  signal?: AbortSignal,
): Promise<T> {
  const { address } = server;
  const openers =
    address.type === 'fd'
      ? [() => duplicateSocket(address.str, false)]
      : (await resolveAddress(address)).map((endpoint) => () => startConnecting(endpoint));
  let failure: unknown;
  for (const open of openers) {
    let handshake: ClientHandshake | undefined;
    try {
      signal?.throwIfAborted();
      const fd = open();
      tuneConnection(fd);
      const socket = new SocketStream(aio, fd);
      const started = (handshake = new ClientHandshake(new MessageStream(socket, aio.buffers)));
      return await inTime(started.messages, signal, async () => {
        await started.greet();
        if (server.credentials !== undefined) await startTls(started, socket, server, server.credentials);
        await started.raiseMode();
        return finish(started);
      });
    } catch (error) {
      handshake?.messages.stream.close();
      failure = error;
      // A server that has answered would say the same at its other addresses.
      if (handshake !== undefined && handshake.style !== 'old') break;
    }
  }
  throw failure;
}

async function inTime<T>(
  messages: MessageStream,
  signal: AbortSignal | undefined,
  action: () => Promise<T>,
): Promise<T> {
  let timeout: EngineError | undefined;
  const close = (): void => {
    messages.stream.close();
  };
  const timer = setTimeout(() => {
    timeout = new EngineError('ETIMEDOUT', `the server did not answer within ${TIMEOUT_SECONDS} s`);
    close();
  }, TIMEOUT_SECONDS * 1000);
  signal?.addEventListener('abort', close);
  try {
    return await action();
  } catch (error) {
    throw timeout ?? error;
  } finally {
    clearTimeout(timer);
    signal?.removeEventListener('abort', close);
  }
}

async function startTls(
  handshake: ClientHandshake,
  socket: SocketStream,
  { address, hostname = address.type === 'inet' ? address.host : undefined }: Server,
  credentials: TlsCredentials,
): Promise<void> {
  if (hostname === undefined && credentials.kind === 'x509' && credentials.verifyPeer) {
    throw new EngineError(
      'EINVAL',
      "there is no host name to check the server's certificate against. Set tls-hostname.",
    );
  }
  const { connectTls } = await import('../../net/tls.js');
  await handshake.askForTls();
  const stream = connectTls(socket.detach(), credentials, hostname ?? 'localhost');
  handshake.messages.stream = stream;
  await stream.established;
}
