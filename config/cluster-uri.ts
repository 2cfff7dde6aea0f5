// QEMU's names for iSCSI, Gluster and Ceph images.
import { posix } from 'node:path';
import { EngineError } from './errors.js';
import type { OptionsOf } from './schemas/blockdev.js';
import {
  decodeUriPart,
  encodePath,
  formatAuthority,
  type ParsedUri,
  parseUrl,
  type UriScheme,
} from './uri.js';

// In this order, or the message would be cleared of what looks like a login.
const ISCSI_FORM = '[USER%PASSWORD@]HOST[:PORT]/TARGET/LUN[?header_digest=crc32c] after iscsi://';
const GLUSTER_FORM = 'gluster://HOST[:PORT]/VOLUME/PATH or gluster+unix:///VOLUME/PATH?socket=SOCKET';
const RBD_FORM = 'rbd:POOL/[NAMESPACE/]IMAGE[@SNAPSHOT][:NAME=VALUE]...';
const RBD_PARAMETERS = ['id', 'conf', 'key', 'mon_host', 'auth_supported', 'auth_client_required'];
const DIGESTS = ['crc32c', 'none'] as const;

/** The URI stays out of the message, since it may hold a password. */
function malformed(form: string): EngineError {
  return new EngineError('EINVAL', `The URI is malformed. Write ${form}.`);
}

function withSecret(role: string, value: Buffer | undefined): ParsedUri['loadObjects'] {
  return value && (() => Promise.resolve({ [role]: new Uint8Array(value) }));
}

export const iscsiScheme: UriScheme<OptionsOf<'iscsi'>> = {
  names: ['iscsi'],
  parse(uri) {
    // The percent sign after the user keeps this from being a URL.
    const [, login, portal, target = '', lun, query] =
      /^iscsi:\/\/(?:([^/?\s"]*)@)?([^/@?]+)\/([^/?@]+)\/(\d{1,4})(?:\?header_digest=(\w+))?$/i.exec(uri) ??
      [];
    const digest = DIGESTS.find((each) => each === query);
    if (portal === undefined || digest !== query) throw malformed(ISCSI_FORM);
    const [, user = process.env.LIBISCSI_CHAP_USERNAME, password = process.env.LIBISCSI_CHAP_PASSWORD] =
      /^([^%:]+)(?:[%:](.*))?$/.exec(login ?? '') ?? [];
    return {
      options: {
        driver: 'iscsi',
        transport: 'tcp',
        portal,
        target: decodeUriPart(target),
        lun: Number(lun),
        user,
        'header-digest': digest,
      },
      loadObjects: withSecret('password-secret', user && password ? Buffer.from(password) : undefined),
    };
  },
  format: ({ portal, target, lun = 0 }) => `iscsi://${portal}/${target}/${lun}`,
};

export const glusterScheme: UriScheme<OptionsOf<'gluster'>> = {
  names: ['gluster', 'gluster+tcp', 'gluster+unix'],
  hasFolders: true,
  canCreate: true,
  parse(uri) {
    const url = parseUrl(uri, GLUSTER_FORM);
    const [, volume, path] = /^\/([^/]+)\/+(.+)$/.exec(url.pathname)?.map(decodeUriPart) ?? [];
    const socket = /^\?socket=([^&]+)$/.exec(url.search)?.[1];
    const isUnix = url.protocol === 'gluster+unix:';
    const hasPlace = isUnix ? socket !== undefined && url.host === '' : url.search === '' && url.host !== '';
    if (
      volume === undefined ||
      path === undefined ||
      !hasPlace ||
      url.hash + url.username + url.password !== ''
    )
      throw malformed(GLUSTER_FORM);
    const server = isUnix
      ? { type: 'unix' as const, path: decodeUriPart(socket!) }
      : { type: 'inet' as const, host: url.hostname.replace(/^\[|\]$/g, ''), port: url.port || '24007' };
    return { options: { driver: 'gluster', volume, path, server: [server] } };
  },
  format({ volume, path, server: [server] }) {
    const place = encodePath(`/${volume}${posix.join('/', path)}`);
    if (server!.type === 'unix') return `gluster+unix://${place}?socket=${encodePath(server!.path)}`;
    return `gluster://${formatAuthority(server!.host, server!.port)}${place}`;
  },
};

/** Splits where no backslash protects the separator. The parts keep their backslashes. */
function splitAt(separator: string, text: string): string[] {
  const parts = [''];
  for (const [piece] of text.matchAll(/\\?[^]/g)) {
    if (piece === separator) parts.push('');
    else parts.push(parts.pop()! + piece);
  }
  return parts;
}

const unescapeRbd = (text: string): string => text.replace(/\\([^])/g, '$1');
const escapeRbd = (text: string): string => text.replace(/[\\:/@]/g, '\\$&');

function parseMonitor(text: string): { host: string; port: string } {
  const [, bracketed, plain, port = ''] = /^(?:\[([\da-f:.]+)\]|([\w.-]+))(?::(\d{1,5}))?$/i.exec(text) ?? [];
  const host = bracketed ?? plain;
  if (host === undefined) throw malformed('mon_host=HOST\\:PORT, with \\; between monitors');
  return { host, port };
}

function parseRbdParameters(pairs: string[]): Record<string, string | undefined> {
  const entries = pairs.map((pair): [string, string] => {
    const [name = '', ...value] = unescapeRbd(pair).split('=');
    if (RBD_PARAMETERS.includes(name) && value.length > 0) return [name, value.join('=')];
    throw malformed(
      `${RBD_FORM}, with the names ${RBD_PARAMETERS.join(', ')}. Others belong in the conf file`,
    );
  });
  return Object.fromEntries(entries);
}

export const rbdScheme: UriScheme<OptionsOf<'rbd'>> = {
  names: ['rbd'],
  canCreate: true,
  parse(uri) {
    const [, name = '', ...pairs] = splitAt(':', uri);
    const [place = '', snapshot, ...extra] = splitAt('@', name);
    const [pool, ...rest] = splitAt('/', place).map(unescapeRbd);
    const [image, namespace] = rest.reverse();
    if (!pool || !image || rest.length > 2 || snapshot === '' || extra.length > 0) throw malformed(RBD_FORM);
    const { id, conf, key, mon_host: monitors, ...others } = parseRbdParameters(pairs);
    const methods = (others.auth_client_required ?? others.auth_supported)?.split(/[;, ]+/);
    if (methods?.some((method) => method !== 'cephx' && method !== 'none'))
      throw malformed('auth_supported=cephx or none');
    return {
      options: {
        ...{
          driver: 'rbd',
          pool,
          namespace,
          image,
          snapshot: snapshot && unescapeRbd(snapshot),
          user: id,
          conf,
        },
        server: monitors?.split(/[;, ]+/).map(parseMonitor),
        'auth-client-required': methods as ('cephx' | 'none')[] | undefined,
      },
      loadObjects: withSecret('key-secret', key === undefined ? undefined : Buffer.from(key, 'base64')),
    };
  },
  format({ pool, namespace, image, snapshot, user, conf, server }) {
    const name = [pool, namespace ?? '', image].filter(Boolean).map(escapeRbd).join('/');
    const monitors = server?.map(({ host, port }) => formatAuthority(host, port).replace(/:$/, '')).join(';');
    const pairs = Object.entries({ id: user, conf, mon_host: monitors }).map(([key, value]) =>
      value ? `:${key}=${value.replace(/[\\:;]/g, '\\$&')}` : '',
    );
    return `rbd:${name}${snapshot === undefined ? '' : `@${escapeRbd(snapshot)}`}${pairs.join('')}`;
  },
};
