import { EngineError } from './errors.js';
import { quote } from './input.js';
import type { SocketAddress } from './schemas/socket.js';

const DEFAULT_PORT = '10809';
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

export function isNbdUri(name: string): boolean {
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
  if (!isNbdUri(text)) throw invalid('it has the wrong scheme');
  const url = new URL(text);
  const [isSecure, isUnix] = [url.protocol.startsWith('nbds'), url.protocol.endsWith('+unix:')];
  const parameters = readParameters(url.search, [
    ...(isUnix ? ['socket'] : []),
    ...(isSecure ? TLS_PARAMETERS : []),
  ]);
  const path = parameters.get('socket');
  if (isUnix && !path) throw invalid('it has no socket');
  if (isUnix && url.host !== '') throw invalid('a unix socket has no host');
  const host = decodeURIComponent(url.hostname).replace(/^\[(.*)\]$/, '$1') || 'localhost';
  const tls = {
    certificates: parameters.get('tls-certificates'),
    keyFile: parameters.get('tls-psk-file'),
    username: decodeURIComponent(url.username) || undefined,
    hostname: parameters.get('tls-hostname'),
    verifyPeer: !['false', 'off', 'no', '0'].includes(parameters.get('tls-verify-peer') ?? ''),
  };
  return {
    address:
      path === undefined ? { type: 'inet', host, port: url.port || DEFAULT_PORT } : { type: 'unix', path },
    // From the text, because `URL` takes an export's name for a path and drops its dots.
    exportName: decodeURIComponent(/^[^/]*\/\/[^/?#]*\/([^?#]*)/.exec(text)?.[1] ?? ''),
    tls: isSecure ? tls : undefined,
  };
}

/** Not `URLSearchParams`, which would turn a plus sign in a path into a space. */
function readParameters(search: string, known: string[]): Map<string, string> {
  const parameters = new Map<string, string>();
  for (const pair of search.slice(1).split('&').filter(Boolean)) {
    const [key = '', ...value] = pair.split('=').map(decodeURIComponent);
    if (!known.includes(key)) throw invalid(`its scheme has no parameter ${quote(key)}`);
    parameters.set(key, value.join('='));
  }
  if ([...parameters.values()].some((value) => value.includes('\0')))
    throw invalid('it holds a NUL character');
  return parameters;
}

function invalid(problem: string): EngineError {
  return new EngineError('EINVAL', problem);
}
