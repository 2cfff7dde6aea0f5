import { once } from 'node:events';
import { createServer, type IncomingMessage, type ServerResponse } from 'node:http';
import type { ListenOptions } from 'node:net';
import { EngineError } from '../../config/errors.js';
import type { LogFields } from '../../config/logger.js';
import type { MetricsOptions } from '../../config/schemas/monitoring.js';
import { Listener } from '../../engine/net/listener.js';
import type { Supervisor } from '../supervisor.js';
import { reportIo } from './report.js';

const MAX_CONNECTIONS = 16;
const IDLE_TIMEOUT_MS = 10_000;

/** Serves `/metrics`. Resolves to the function that stops it. */
export async function serveMetrics(supervisor: Supervisor, options: MetricsOptions): Promise<() => void> {
  if (!supervisor.ledger.isEnabled) throw new EngineError('EINVAL', '"metrics" needs "statistics" to be on.');
  const address = addressOf(options);
  const answering = new WeakSet<object>();
  const server = createServer({ requestTimeout: IDLE_TIMEOUT_MS }, (request, response) => {
    // A client that sent requests without reading the answers would pile them up here.
    if (answering.has(request.socket)) return void request.socket.destroy();
    answering.add(request.socket);
    answer(supervisor, request, response.setHeader('Connection', 'close')).catch((error: unknown) => {
      supervisor.log.warn({}, EngineError.from(error, 'Cannot report the metrics').message);
      response.destroy();
    });
  });
  server.maxConnections = MAX_CONNECTIONS;
  server.timeout = IDLE_TIMEOUT_MS;
  // A `Listener` clears away the socket of a daemon that was killed. The server takes over its descriptor.
  const { path } = address;
  const listener = path === undefined ? undefined : await Listener.open({ type: 'unix', path });
  await once(server.listen(listener === undefined ? address : { fd: listener.fds[0] }), 'listening').catch(
    (error: unknown) => {
      throw EngineError.from(
        error,
        `Cannot serve metrics on ${address.path ?? `${address.host!}:${address.port!}`}`,
      );
    },
  );
  server.on('error', (error) => {
    supervisor.log.warn({}, EngineError.from(error, 'The metrics endpoint').message);
  });
  const bound = path ?? server.address()!;
  const where: LogFields =
    typeof bound === 'string' ? { path: bound } : { host: bound.address, port: bound.port };
  supervisor.log.info(where, 'The metrics endpoint is serving');
  return () => {
    listener?.removeFile();
    server.close().closeAllConnections();
  };
}

function addressOf({ host, port, path }: MetricsOptions): ListenOptions {
  if (path === undefined && port !== undefined) return { host: host ?? '127.0.0.1', port };
  if (path !== undefined && (host ?? port) === undefined) return { path };
  throw new EngineError('EINVAL', '"metrics" needs either "port", with or without "host", or "path".');
}

async function answer(
  supervisor: Supervisor,
  request: IncomingMessage,
  response: ServerResponse,
): Promise<void> {
  if (request.url?.split('?')[0] !== '/metrics') {
    response.writeHead(404).end('The metrics are at /metrics.\n');
  } else if (request.method !== 'GET' && request.method !== 'HEAD') {
    response.writeHead(405, { Allow: 'GET, HEAD' }).end();
  } else {
    // prom-client is slow to load, so the first scrape pays for it and the daemon's start does not.
    const { CONTENT_TYPE, renderMetrics } = await import('./metrics.js');
    const text = await renderMetrics(reportIo(supervisor));
    response.writeHead(200, { 'Content-Type': CONTENT_TYPE }).end(text);
  }
}
