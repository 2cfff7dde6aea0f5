import type { ObjectOptions } from '../../config/schemas/object.js';
import type { ObjectType } from './object.js';

/** Loaded on first use. */
export const objectTypes: Record<ObjectOptions['qom-type'], () => Promise<ObjectType>> = {
  iothread: async () => (await import('./iothread.js')).createIothread,
  secret: async () => (await import('./secret.js')).createSecret,
  'throttle-group': async () => (await import('./throttle-group.js')).createThrottleGroup,
  'tls-creds-x509': async () => (await import('./tls.js')).createX509,
  'tls-creds-psk': async () => (await import('./tls.js')).createPsk,
  'authz-simple': async () => (await import('./tls.js')).createAuthzSimple,
  'authz-list': async () => (await import('./tls.js')).createAuthzList,
  'authz-list-file': async () => (await import('./tls.js')).createAuthzListFile,
  'authz-listfile': async () => (await import('./tls.js')).createAuthzListFile,
};
