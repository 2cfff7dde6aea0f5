import type { UriTls } from '../../../config/nbd-uri.js';
import { loadCertificates, loadKeys, type TlsCredentials } from '../../net/tls-credentials.js';

/** The credentials that an `nbds` URI names. */
export async function loadUriCredentials({
  certificates,
  keyFile,
  username,
  verifyPeer,
}: UriTls): Promise<TlsCredentials> {
  if (keyFile !== undefined) return loadKeys(keyFile, 'client', username);
  if (certificates !== undefined) return loadCertificates(certificates, 'client', verifyPeer);
  return { kind: 'x509', endpoint: 'client', verifyPeer, pem: {} };
}
