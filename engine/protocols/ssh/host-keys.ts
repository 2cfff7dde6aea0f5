// Recognising a server by its key.
import { createHash, createHmac } from 'node:crypto';
import type { OptionsOf } from '../../../config/schemas/blockdev.js';

type Check = NonNullable<OptionsOf<'ssh'>['host-key-check']>;

export interface HostKeyPolicy {
  /** The types of the keys that are known, which the server is asked for first. */
  types: string[];
  /** Undefined for a key that is accepted. */
  objectionTo(key: Buffer): string | undefined;
}

function fingerprintOf(key: Buffer): string {
  return `SHA256:${createHash('sha256').update(key).digest('base64').replace(/=+$/, '')}`;
}

/** With `*` and `?`. A regular expression could backtrack for very long. */
function matchesPattern(pattern: string, name: string): boolean {
  let ends = [0];
  for (const symbol of pattern) {
    const [first] = ends;
    if (first === undefined) return false;
    ends =
      symbol === '*'
        ? Array.from({ length: name.length - first + 1 }, (_, index) => first + index)
        : ends
            .filter((at) => at < name.length && (symbol === '?' || symbol === name[at]))
            .map((at) => at + 1);
  }
  return ends.includes(name.length);
}

function namesHost(hosts: string, name: string): boolean {
  const [, salt, hash] = /^\|1\|([^|]+)\|(.+)$/.exec(hosts) ?? [];
  if (salt !== undefined)
    return createHmac('sha1', Buffer.from(salt, 'base64')).update(name).digest('base64') === hash;
  const matching = hosts
    .toLowerCase()
    .split(',')
    .filter((pattern) => matchesPattern(pattern.replace(/^!/, ''), name));
  return matching.length > 0 && !matching.some((pattern) => pattern.startsWith('!'));
}

/** `text` has the format of OpenSSH's known_hosts. Certificate authorities are passed over. */
export function byKnownHosts(text: string, host: string, port: number): HostKeyPolicy {
  const name = (port === 22 ? host : `[${host}]:${port}`).toLowerCase();
  const entries = text.split('\n').flatMap((line) => {
    const [, marker, hosts, type = '', key = ''] =
      /^\s*(?:(@\S+)\s+)?([^\s#@]\S*)\s+(\S+)\s+(\S+)/.exec(line) ?? [];
    return hosts !== undefined && namesHost(hosts, name)
      ? [{ marker, type, key: Buffer.from(key, 'base64') }]
      : [];
  });
  const known = entries.filter(({ marker }) => marker === undefined);
  return {
    types: known.map(({ type }) => type),
    objectionTo(key) {
      const subject = `its host key ${fingerprintOf(key)}`;
      if (entries.some((entry) => entry.marker === '@revoked' && entry.key.equals(key)))
        return `${subject} is revoked`;
      if (known.some((entry) => entry.key.equals(key))) return undefined;
      return known.length > 0
        ? `${subject} differs from the one in known_hosts. Someone may be posing as the server`
        : `${subject} is not in known_hosts. Connect once with ssh, or give the fingerprint in host-key-check`;
    },
  };
}

export function byFingerprint({ type, hash }: Extract<Check, { mode: 'hash' }>): HostKeyPolicy {
  const wanted = hash.replace(/^(?:MD5|SHA1|SHA256):/, '').replace(/:|=+$/g, '');
  return {
    types: [],
    objectionTo(key) {
      const digest = createHash(type).update(key).digest();
      const matches =
        wanted.toLowerCase() === digest.toString('hex') ||
        wanted === digest.toString('base64').replace(/=+$/, '');
      return matches ? undefined : `its host key ${fingerprintOf(key)} does not match host-key-check`;
    },
  };
}
