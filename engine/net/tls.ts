import { readFile } from 'node:fs/promises';
import { isIP, Socket } from 'node:net';
import { connect, createServer, type Server, type TlsOptions, type TLSSocket } from 'node:tls';
import { EngineError } from '../../config/errors.js';
import { type Authorization, isAuthorized } from './authorization.js';
import { findKey, type TlsCredentials } from './tls-credentials.js';
import { TlsStream } from './tls-stream.js';

export interface ServerSecurity {
  credentials: TlsCredentials;
  authorization: Authorization | undefined;
}

/** In TLS 1.3 a pre-shared key goes with SHA-256. The TLS 1.2 suites all have forward secrecy. */
const PSK_CIPHERS = [
  'TLS_AES_128_GCM_SHA256',
  'TLS_CHACHA20_POLY1305_SHA256',
  'ECDHE-PSK-CHACHA20-POLY1305',
  'ECDHE-PSK-AES128-CBC-SHA256',
].join(':');
/** The caller has a time limit of its own. */
const NO_TIMEOUT_MS = 2 ** 31 - 1;

/** Runs the server's side of TLS on a connected socket, which it takes over. */
export function acceptTls(fd: number, { credentials, authorization }: ServerSecurity): TlsStream {
  const socket = new Socket({ fd, allowHalfOpen: true });
  return new TlsStream(socket, async () => {
    let username: string | undefined;
    const server = createServer({
      ...(await serverOptions(credentials, (name) => (username = name))),
      handshakeTimeout: NO_TIMEOUT_MS,
    });
    const secure = await secureWith(server, socket);
    // Node joins the parts of a name with line breaks, and QEMU's rules have commas.
    const identity = username ?? secure.getPeerX509Certificate()?.subject.replaceAll('\n', ',');
    const problem = await findProblem(secure, credentials, authorization, identity);
    if (problem === undefined) return secure;
    secure.destroy();
    throw new EngineError('EACCES', problem);
  });
}

async function findProblem(
  secure: TLSSocket,
  credentials: TlsCredentials,
  authorization: Authorization | undefined,
  identity: string | undefined,
): Promise<string | undefined> {
  if (credentials.kind === 'x509' && credentials.verifyPeer && !secure.authorized) {
    if (identity === undefined) return 'the client has no certificate';
    return `the client's certificate is not trusted (${String(secure.authorizationError)})`;
  }
  if (authorization === undefined) return undefined;
  if (identity !== undefined && (await isAuthorized(authorization, identity))) return undefined;
  return `tls-authz does not allow ${JSON.stringify(identity ?? '')}`;
}

async function serverOptions(
  credentials: TlsCredentials,
  onUser: (name: string) => void,
): Promise<TlsOptions> {
  if (credentials.kind === 'x509') {
    // `findProblem` does the rejecting, so that it can say why.
    return { ...credentials.pem, requestCert: credentials.verifyPeer, rejectUnauthorized: false };
  }
  // Read for each client, so that keys can be added and withdrawn while the server runs.
  const keys = await readFile(credentials.keyFile, 'utf8');
  return {
    ciphers: PSK_CIPHERS,
    pskCallback(_socket, username) {
      onUser(username);
      return findKey(keys, username) ?? null;
    },
  };
}

/** The server never listens. It is Node's only way to the full checks of a client. */
function secureWith(server: Server, socket: Socket): Promise<TLSSocket> {
  return new Promise((resolve, reject) => {
    server.once('secureConnection', (secure) => {
      resolve(secure.on('error', reject));
    });
    server.on('tlsClientError', reject);
    if (socket.destroyed) reject(new Error('the connection is closed'));
    else server.emit('connection', socket);
  });
}

/** Runs the client's side of TLS on a connected socket. The server's certificate must be for `hostname`. */
export function connectTls(fd: number, credentials: TlsCredentials, hostname: string): TlsStream {
  const socket = new Socket({ fd, allowHalfOpen: true });
  return new TlsStream(socket, async () => {
    const secure =
      credentials.kind === 'psk'
        ? await connectWithKey(socket, credentials.keyFile, credentials.username)
        : connect({
            socket,
            ...credentials.pem,
            host: hostname,
            ...(isIP(hostname) === 0 && { servername: hostname }),
            rejectUnauthorized: credentials.verifyPeer,
          });
    await new Promise((resolve, reject) => secure.once('secureConnect', resolve).on('error', reject));
    return secure;
  });
}

async function connectWithKey(socket: Socket, keyFile: string, username: string): Promise<TLSSocket> {
  const psk = findKey(await readFile(keyFile, 'utf8'), username);
  if (psk === undefined) throw new EngineError('ENOENT', `${keyFile} has no key for "${username}"`);
  return connect({
    socket,
    ciphers: PSK_CIPHERS,
    pskCallback: () => ({ psk, identity: username }),
    rejectUnauthorized: true,
    // A server that shows a certificate has not proved that it knows the key, whoever signed that.
    checkServerIdentity: (_host, certificate) =>
      Object.keys(certificate).length === 0 ? undefined : new Error('the server did not use the key'),
  });
}
