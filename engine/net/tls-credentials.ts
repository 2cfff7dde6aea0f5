import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { EngineError, hasCode } from '../../config/errors.js';

export type TlsEndpoint = 'server' | 'client';

/** Plain data, for any thread. It holds private keys, so it must reach no log or reply. */
export type TlsCredentials = { endpoint: TlsEndpoint } & (
  | {
      kind: 'x509';
      verifyPeer: boolean;
      pem: Partial<Record<'ca' | 'crl' | 'cert' | 'key' | 'passphrase', string>>;
    }
  | { kind: 'psk'; keyFile: string; username: string }
);

/** Reads a folder with QEMU's file names, and checks that its files fit together. */
export async function loadCertificates(
  folder: string,
  endpoint: TlsEndpoint,
  verifyPeer: boolean,
  passphrase?: string,
): Promise<TlsCredentials> {
  const isServer = endpoint === 'server';
  const cert = await readText(join(folder, `${endpoint}-cert.pem`), isServer);
  const pem = {
    ca: await readText(join(folder, 'ca-cert.pem'), verifyPeer),
    crl: await readText(join(folder, 'ca-crl.pem'), false),
    cert,
    key: await readText(join(folder, `${endpoint}-key.pem`), cert !== undefined),
    passphrase,
  };
  const [{ createSecureContext }, { X509Certificate }] = await Promise.all([
    import('node:tls'),
    import('node:crypto'),
  ]);
  try {
    // Node would take an empty authority to mean the public ones, and ignore one that it cannot parse.
    if (pem.ca !== undefined) new X509Certificate(pem.ca);
    if (cert !== undefined) new X509Certificate(cert);
    createSecureContext(pem);
  } catch (error) {
    const { reason, message } = error as Error & { reason?: string };
    throw new EngineError(
      'EINVAL',
      `The certificates and key in ${folder} are unusable: ${reason ?? message}`,
    );
  }
  return { kind: 'x509', endpoint, verifyPeer, pem };
}

/** Checks a file of `username:hexadecimal key` lines. Each connection reads it again. */
export async function loadKeys(
  keyFile: string,
  endpoint: TlsEndpoint,
  username = 'qemu',
): Promise<TlsCredentials> {
  const keys = await readText(keyFile, true);
  if (endpoint === 'client' && findKey(keys!, username) === undefined) {
    throw new EngineError('ENOENT', `${keyFile} has no key for "${username}". Add a line "${username}:HEX".`);
  }
  return { kind: 'psk', endpoint, keyFile, username };
}

export function findKey(keys: string, username: string): Buffer | undefined {
  for (const line of keys.split('\n')) {
    const [, name, key] = /^([^:]*):((?:[0-9a-f]{2}){1,256})\s*$/i.exec(line) ?? [];
    if (name === username) return Buffer.from(key!, 'hex');
  }
  return undefined;
}

async function readText(path: string, isRequired: boolean): Promise<string | undefined> {
  let text: string;
  try {
    text = await readFile(path, 'utf8');
  } catch (error) {
    if (!isRequired && hasCode(error, 'ENOENT')) return undefined;
    throw EngineError.from(error, `Cannot read ${path}`);
  }
  if (text === '' && path.endsWith('.pem')) throw new EngineError('EINVAL', `${path} is empty.`);
  return text;
}

export const CREDENTIAL_TYPES = ['tls-creds-x509', 'tls-creds-psk'];

/** `value` is that of the object `id`, which has one of `CREDENTIAL_TYPES`. */
export function credentialsFor(endpoint: TlsEndpoint, id: string, value: unknown): TlsCredentials {
  const credentials = value as TlsCredentials;
  if (credentials.endpoint === endpoint) return credentials;
  throw new EngineError(
    'EINVAL',
    `The TLS credentials "${id}" are not for a ${endpoint}. Set endpoint=${endpoint}.`,
  );
}
