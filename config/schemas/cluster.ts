import * as z from 'zod';
import { secretReference } from './object.js';
import { filePath } from './values.js';

const DAY_SECONDS = 86_400;
const name = z.string().min(1);
const host = name.describe('A host name, or an IPv4 or IPv6 address');

function patience(delaySeconds: number) {
  const seconds = z.int().min(0).max(DAY_SECONDS);
  return {
    timeout: seconds.min(1).optional().describe('Seconds that a request may take (default: 30)'),
    'reconnect-delay': seconds
      .optional()
      .describe(
        `Seconds for which requests wait for a lost server before they fail (default: ${delaySeconds})`,
      ),
  };
}

export const iscsiDriverFields = {
  transport: z.literal('tcp').describe('Only tcp'),
  portal: name.max(255).describe('HOST or HOST:PORT'),
  target: name.max(223).describe("The target's name"),
  lun: z.int().min(0).max(16_383).optional().describe('The logical unit (default: 0)'),
  user: name.max(255).optional().describe('The CHAP user'),
  'password-secret': secretReference.optional().describe('The secret that holds the CHAP password'),
  'initiator-name': name
    .max(223)
    .optional()
    .describe('The name to log in under (default: iqn.2008-11.org.linux-kvm:HOSTNAME)'),
  'header-digest': z
    .enum(['crc32c', 'none', 'crc32c-none', 'none-crc32c'])
    .optional()
    .describe('The header digests to offer, in order (default: none-crc32c)'),
  ...patience(0),
};

export const glusterDriverFields = {
  volume: name.describe('The volume'),
  path: name.describe('The file in the volume'),
  server: z
    .array(
      z.discriminatedUnion('type', [
        z.strictObject({
          type: z.literal('inet'),
          host,
          port: z.string().regex(/^\d{1,5}$/, 'must be a port number'),
        }),
        z.strictObject({ type: z.literal('unix'), path: filePath }),
      ]),
    )
    .min(1)
    .describe('The management servers to try: type=inet with host and port, or type=unix with path'),
  debug: z
    .int()
    .min(0)
    .max(4, "must be at most 4: at higher levels libgfapi logs the volume's password")
    .optional()
    .describe('The log level of libgfapi, up to 4 (default: 4)'),
  logfile: filePath.optional().describe('Where libgfapi logs, or - for standard error (default: nowhere)'),
  ...patience(0),
};

export const rbdDriverFields = {
  pool: name.describe('The pool'),
  namespace: z.string().optional().describe('The namespace in the pool'),
  image: name.describe('The image'),
  snapshot: name.optional().describe('A snapshot of the image, to read'),
  conf: filePath.optional().describe("Ceph's configuration file (default: Ceph's own search)"),
  user: name.optional().describe('The Ceph user, without "client." (default: admin)'),
  'auth-client-required': z
    .array(z.enum(['cephx', 'none']))
    .optional()
    .describe('The ways of logging in that are acceptable'),
  'key-secret': secretReference
    .optional()
    .describe('The secret that holds the cephx key, with format=base64'),
  server: z
    .array(z.strictObject({ host, port: z.string().regex(/^\d{0,5}$/, 'must be a port number') }))
    .optional()
    .describe('The monitors, each with host and port (default: those in the configuration file)'),
  ...patience(30),
};
