import { EngineError } from './errors.js';
import { quote } from './input.js';
import type { SocketAddress } from './schemas/socket.js';

const DEFAULT_PORT = '10809';
/** `URL` refuses a user without a host, drops the dots of an export's name, and reads a plus sign as a space. */
const URI =
  /^(?<scheme>[^:]+):\/\/(?:(?<user>[^@/?]*)@)?(?<host>\[[^\]]*\]|[^:/?]*)(?::(?<port>\d*))?(?:\/(?<name>[^?]*))?(?:\?(?<query>.*))?$/;
const TLS_PARAMETERS = ['tls-certificates', 'tls-psk-file', 'tls-hostname', 'tls-verify-peer'];

export interface NbdUri {
  address: SocketAddress;
  exportName: string;
  /** Set by the schemes `nbds` and `nbds+unix`. */
  tls: UriTls | undefined;
}

export interface UriTls {
  /** A folder with QEMU's file names. Without it and `keyFile`, the system's authorities are trusted. */
  certificates: string | undefined;
  keyFile: string | undefined;
  username: string | undefined;
  hostname: string | undefined;
  verifyPeer: boolean;
}

function isNbdUri(name: string): boolean {
  return /^nbds?(?:\+unix|\+tcp)?:\/\//.test(name);
}

/** Reads the NBD project's URIs, with libnbd's parameters for TLS. */
export function parseNbdUri(text: string): NbdUri {
  try {
    return parse(text);
  } catch (error) {
    const problem = error instanceof EngineError ? error.message : 'it is malformed';
    throw new EngineError(
      'EINVAL',
      `${quote(text)} is not an NBD URI: ${problem}. Write nbd://HOST[:PORT]/EXPORT or nbd+unix:///EXPORT?socket=PATH.`,
    );
  }
}

function parse(text: string): NbdUri {
  const parts = isNbdUri(text) ? URI.exec(text)?.groups : undefined;
  if (parts === undefined) throw invalid('it is malformed');
  const { scheme = '', user = '', host = '', port = '', name = '', query = '' } = parts;
  const [isSecure, isUnix] = [scheme.startsWith('nbds'), scheme.endsWith('+unix')];
  const parameters = readParameters(query, [
    ...(isUnix ? ['socket'] : []),
    ...(isSecure ? TLS_PARAMETERS : []),
  ]);
  const path = parameters.get('socket');
  if (isUnix && !path) throw invalid('it has no socket');
  if (isUnix && host + port !== '') throw invalid('a unix socket has no host');
  const tls = {
    certificates: parameters.get('tls-certificates'),
    keyFile: parameters.get('tls-psk-file'),
    username: decode(user) || undefined,
    hostname: parameters.get('tls-hostname'),
    verifyPeer: !['false', 'off', 'no', '0'].includes(parameters.get('tls-verify-peer') ?? ''),
  };
  const inet = { host: decode(host).replace(/^\[(.*)\]$/, '$1') || 'localhost', port: port || DEFAULT_PORT };
  return {
    address: path === undefined ? { type: 'inet', ...inet } : { type: 'unix', path },
    exportName: decode(name),
    tls: isSecure ? tls : undefined,
  };
}

function readParameters(query: string, known: string[]): Map<string, string> {
  const parameters = new Map<string, string>();
  for (const pair of query.split('&').filter(Boolean)) {
    const [key = '', ...value] = pair.split('=').map(decode);
    if (!known.includes(key)) throw invalid(`its scheme has no parameter ${quote(key)}`);
    parameters.set(key, value.join('='));
  }
  return parameters;
}

function decode(part: string): string {
  const text = decodeURIComponent(part);
  if (text.includes('\0')) throw invalid('it holds a NUL character');
  return text;
}

function invalid(problem: string): EngineError {
  return new EngineError('EINVAL', problem);
}
