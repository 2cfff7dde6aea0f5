import { posix } from 'node:path';
import { EngineError } from './errors.js';
import type { OptionsOf } from './schemas/blockdev.js';
import { decodeUriPart, encodePath, formatAuthority, parseUrl, type UriScheme } from './uri.js';

const FORM = 'ssh://[USER@]HOST[:PORT]/PATH';
const PARAMETERS = ['host_key_check', 'identity_file', 'known_hosts'];

function invalid(problem: string): EngineError {
  return new EngineError('EINVAL', `The ssh URI ${problem}.`);
}

function parseHostKeyCheck(text: string | undefined): OptionsOf<'ssh'>['host-key-check'] {
  if (text === undefined) return undefined;
  if (text === 'no') return { mode: 'none' };
  if (text === 'yes') return { mode: 'known_hosts' };
  const [, type, hash] = /^(md5|sha1|sha256):(.+)$/.exec(text) ?? [];
  if (hash === undefined)
    throw invalid('needs host_key_check to be yes, no, md5:HASH, sha1:HASH or sha256:HASH');
  return { mode: 'hash', type: type as 'md5' | 'sha1' | 'sha256', hash };
}

export const sshScheme: UriScheme<OptionsOf<'ssh'>> = {
  names: ['ssh'],
  hasFolders: true,
  canCreate: true,
  parse(uri) {
    const url = parseUrl(uri, FORM);
    if (url.password !== '') throw invalid('cannot hold a password. Use an agent, or identity_file=FILE');
    if (url.hostname === '' || url.pathname.length < 2) throw invalid(`needs a host and a path: ${FORM}`);
    if (url.hash !== '') throw invalid('holds "#". Write it as %23');
    const parameters = new Map<string, string>();
    // `searchParams` would read the plus signs of a fingerprint as spaces.
    for (const pair of url.search.slice(1).split('&').filter(Boolean)) {
      const [key = '', ...value] = pair.split('=').map(decodeUriPart);
      if (!PARAMETERS.includes(key)) throw invalid(`takes only the parameters ${PARAMETERS.join(', ')}`);
      parameters.set(key, value.join('='));
    }
    return {
      options: {
        driver: 'ssh',
        server: { host: url.hostname.replace(/^\[(.*)\]$/, '$1'), port: url.port || '22' },
        path: decodeUriPart(url.pathname),
        user: decodeUriPart(url.username) || undefined,
        'host-key-check': parseHostKeyCheck(parameters.get('host_key_check')),
        'identity-file': parameters.get('identity_file'),
        'known-hosts': parameters.get('known_hosts'),
      },
    };
  },
  format({ server, path, user }) {
    if (!path.startsWith('/')) return undefined;
    const login = user === undefined ? '' : `${encodeURIComponent(user)}@`;
    return `ssh://${login}${formatAuthority(server.host, server.port)}${encodePath(posix.normalize(path))}`;
  },
};
