import * as z from 'zod';
import { bitmapName, bitmapReference } from './bitmaps.js';
import { socketAddress } from './socket.js';
import { authorizationReference, credentialsReference } from './tls.js';
import { onOffAuto } from './values.js';

const MAX_STRING_BYTES = 4096;
const MAX_EXPORTED_BITMAPS = 50;
const DAY_SECONDS = 86_400;

const protocolString = z
  .string()
  .refine((text) => Buffer.byteLength(text) <= MAX_STRING_BYTES, `must be at most ${MAX_STRING_BYTES} bytes`);

export const nbdServerOptions = z.strictObject({
  addr: socketAddress.describe(
    'Where to listen: type=unix with path, type=inet with host and port, or type=fd with str',
  ),
  'max-connections': z
    .int()
    .min(0)
    .max(2 ** 32 - 1)
    .default(100)
    .describe('Clients at a time; more wait their turn, and 0 is no limit'),
  'handshake-max-seconds': z
    .int()
    .min(0)
    .max(DAY_SECONDS)
    .default(10)
    .describe('The time that a client has to choose an export; 0 is no limit'),
  'tls-creds': credentialsReference.optional().describe('Require TLS, with these credentials'),
  'tls-authz': authorizationReference.optional().describe('The authz object that says who may connect'),
});

/** What an NBD export adds to the options of every export. */
export const nbdExportFields = {
  name: protocolString
    .optional()
    .describe("The name that clients ask for (default: the node's, or for an image the id)"),
  description: protocolString.optional().describe('Text that clients see in the list of exports'),
  'allocation-depth': z.boolean().default(false).describe('Offer the context qemu:allocation-depth'),
  bitmap: bitmapName.optional().describe('A dirty bitmap to offer as the context qemu:dirty-bitmap:NAME'),
  bitmaps: z
    .array(bitmapReference)
    .max(MAX_EXPORTED_BITMAPS)
    .optional()
    .describe('More of them: each a name, or a node and a name'),
  'multi-conn': onOffAuto
    .default('auto')
    .describe('Tell clients that they may connect several times; never with max-connections=1'),
};

/** What the nbd driver adds to the options of every node. */
export const nbdDriverFields = {
  server: socketAddress.describe("The server's address, in the form of the NBD server's addr"),
  export: protocolString.optional().describe('The name of the export (default: the empty name)'),
  'tls-creds': credentialsReference.optional().describe('Require TLS, with these credentials'),
  'tls-hostname': z.string().optional().describe("The name in the server's certificate (default: the host)"),
  'reconnect-delay': z
    .int()
    .min(0)
    .max(2 ** 32 - 1)
    .optional()
    .describe('Seconds for which requests wait for a lost server before they fail (default: 0)'),
  'open-timeout': z
    .int()
    .min(0)
    .max(DAY_SECONDS)
    .optional()
    .describe('Seconds for which opening keeps trying (default: 0)'),
};

export type NbdServerOptions = z.infer<typeof nbdServerOptions>;
