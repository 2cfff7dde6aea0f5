import { join } from 'node:path';
import type { z } from 'zod';
import { EngineError } from '../../config/errors.js';
import type * as schemas from '../../config/schemas/tls.js';
import { type Authorization, readAccessList } from '../../engine/net/authorization.js';
import { loadCertificates, loadKeys, type TlsCredentials } from '../../engine/net/tls-credentials.js';
import { fixed, type ObjectType, type Property } from './object.js';

type Creator<Schema, Value> = ObjectType<z.infer<Schema>, Value>;

function credentialProperties({
  dir,
  endpoint,
}: {
  dir: string;
  endpoint: string;
}): Record<string, Property> {
  return { dir: fixed('string', dir), endpoint: fixed('QCryptoTLSCredsEndpoint', endpoint) };
}

export const createX509: Creator<typeof schemas.x509Options, TlsCredentials> = async ({
  options,
  useObject,
}) => {
  const { dir, endpoint, passwordid, 'verify-peer': verifyPeer } = options;
  const secret = passwordid === undefined ? undefined : (useObject(passwordid, ['secret']) as Uint8Array);
  return {
    value: await loadCertificates(dir, endpoint, verifyPeer, secret && Buffer.from(secret).toString()),
    properties: { ...credentialProperties(options), 'verify-peer': fixed('bool', verifyPeer) },
  };
};

export const createPsk: Creator<typeof schemas.pskOptions, TlsCredentials> = async ({ options }) => {
  const { id, dir, endpoint, username } = options;
  if (endpoint === 'server' && username !== undefined) {
    throw new EngineError('EINVAL', `Object "${id}" has a username, which goes only with endpoint=client.`);
  }
  return {
    value: await loadKeys(join(dir, 'keys.psk'), endpoint, username),
    properties: { ...credentialProperties(options), username: fixed('string', username ?? '') },
  };
};

export const createAuthzSimple: Creator<typeof schemas.authzSimpleOptions, Authorization> = ({
  options,
}) => ({
  value: { policy: 'deny', rules: [{ match: options.identity, policy: 'allow' }] },
  properties: { identity: fixed('string', options.identity) },
});

export const createAuthzList: Creator<typeof schemas.authzListOptions, Authorization> = ({ options }) => {
  const { policy, rules } = options;
  return {
    value: { policy, rules },
    properties: { policy: fixed('QAuthZListPolicy', policy), rules: fixed('QAuthZListRule', rules) },
  };
};

export const createAuthzListFile: Creator<typeof schemas.authzListFileOptions, Authorization> = async ({
  options: { filename, refresh },
}) => {
  const list = await readAccessList(filename);
  return {
    value: refresh ? { filename } : list,
    properties: { filename: fixed('string', filename), refresh: fixed('bool', refresh) },
  };
};
