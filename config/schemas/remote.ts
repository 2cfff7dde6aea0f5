import * as z from 'zod';
import { secretReference } from './object.js';
import { credentialsReference } from './tls.js';
import { byteSize, filePath } from './values.js';

const DAY_SECONDS = 86_400;
const seconds = z.int().min(0).max(DAY_SECONDS);

const timeout = seconds.min(1).optional();

export const httpDriverFields = {
  url: z.string().min(1).describe('The URL of the image'),
  readahead: byteSize
    .max(64 * 1024 * 1024)
    .optional()
    .describe('The most that is fetched ahead of a sequential reader (default: 8M)'),
  'cache-size': byteSize
    .max(2 ** 32)
    .optional()
    .describe('The memory for fetched ranges, on each IOThread (default: 32M)'),
  timeout: timeout.describe('Seconds for which the server may be silent (default: 5)'),
  'reconnect-delay': seconds
    .optional()
    .describe('Seconds for which requests wait for a lost server before they fail (default: 5)'),
  username: z.string().optional().describe('The user, for basic authentication'),
  'password-secret': secretReference.optional().describe('The secret that holds the password'),
  cookie: z.string().optional().describe('Cookies to send, as "name=value; name=value"'),
  'cookie-secret': secretReference.optional().describe('The secret that holds such cookies'),
};

export const httpsDriverFields = {
  ...httpDriverFields,
  sslverify: z.boolean().optional().describe("Check the server's certificate (default: on)"),
  'tls-creds': credentialsReference
    .optional()
    .describe(
      "X.509 credentials: the authority to trust, and a client certificate (default: Node's authorities)",
    ),
};

export const sshDriverFields = {
  server: z.strictObject({
    host: z.string().min(1).describe('A host name, or an IPv4 or IPv6 address'),
    port: z
      .string()
      .regex(/^\d{1,5}$/, 'must be a port number')
      .describe('The port number'),
  }),
  path: z.string().min(1).describe('The file on the server'),
  user: z.string().optional().describe('The user to log in as (default: the local one)'),
  'host-key-check': z
    .discriminatedUnion('mode', [
      z.strictObject({ mode: z.literal('known_hosts') }),
      z.strictObject({ mode: z.literal('none') }),
      z.strictObject({
        mode: z.literal('hash'),
        type: z.enum(['md5', 'sha1', 'sha256']).describe('The kind of fingerprint'),
        hash: z.string().min(1).describe('The fingerprint, in hexadecimal or as ssh-keygen prints it'),
      }),
    ])
    .optional()
    .describe('How the server is recognised: mode=known_hosts (default), none, or hash with type and hash'),
  'known-hosts': filePath
    .optional()
    .describe("The file of known hosts (default: the user's and the system's)"),
  'identity-file': filePath
    .optional()
    .describe("The private key (default: the agent, and then the user's keys)"),
  'passphrase-secret': secretReference.optional().describe('The secret that opens the private key'),
  timeout: timeout.describe('Seconds for which the server may be silent (default: 30)'),
  'reconnect-delay': seconds
    .optional()
    .describe('Seconds for which requests wait for a lost server before they fail (default: 0)'),
};
