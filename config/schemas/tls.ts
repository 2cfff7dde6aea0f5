import * as z from 'zod';
import { filePath, identifier } from './values.js';

export const credentialsReference = z.string().meta({ refers: 'tls-creds' });
export const authorizationReference = z.string().meta({ refers: 'authz' });

const credentials = {
  id: identifier.meta({ defines: ['object', 'tls-creds'] }).describe('The name that tls-creds refers to'),
  endpoint: z.enum(['server', 'client']).default('client').describe('The side that uses it'),
};

export const x509Options = z.strictObject({
  'qom-type': z.literal('tls-creds-x509'),
  ...credentials,
  dir: filePath.describe('The folder of ca-cert.pem, and of server- or client-cert.pem and -key.pem'),
  'verify-peer': z.boolean().default(true).describe('Require a certificate that ca-cert.pem has signed'),
  passwordid: z.string().meta({ refers: 'secret' }).optional().describe('The secret that decrypts the key'),
});

export const pskOptions = z.strictObject({
  'qom-type': z.literal('tls-creds-psk'),
  ...credentials,
  dir: filePath.describe('The folder of keys.psk'),
  username: z.string().optional().describe('The key that a client uses (default: qemu)'),
  'verify-peer': z
    .boolean()
    .optional()
    .describe('Has no effect: both sides always prove that they have the key'),
});

const authorizationId = identifier
  .meta({ defines: ['object', 'authz'] })
  .describe('The name that tls-authz refers to');
const policy = z.enum(['deny', 'allow']);

export const authzSimpleOptions = z.strictObject({
  'qom-type': z.literal('authz-simple'),
  id: authorizationId,
  identity: z.string().describe("The one certificate subject, or key's user name, that is let in"),
});

export const authzListOptions = z.strictObject({
  'qom-type': z.literal('authz-list'),
  id: authorizationId,
  policy: policy.default('deny').describe('What holds where no rule matches'),
  rules: z
    .array(z.strictObject({ match: z.string(), policy, format: z.enum(['exact', 'glob']).optional() }))
    .default([])
    .describe('Each has match, policy and format (exact or glob); the first that matches decides'),
});

const listFile = {
  id: authorizationId,
  filename: filePath.describe("A JSON file with authz-list's policy and rules"),
  refresh: z.boolean().default(false).describe('Read the file again for each client'),
};

export const authzListFileOptions = z.strictObject({ 'qom-type': z.literal('authz-list-file'), ...listFile });

/** QEMU's schema and its manual spell the type differently. */
const authzListfileOptions = z.strictObject({ 'qom-type': z.literal('authz-listfile'), ...listFile });

export const tlsObjects = [
  x509Options,
  pskOptions,
  authzSimpleOptions,
  authzListOptions,
  authzListFileOptions,
  authzListfileOptions,
] as const;
