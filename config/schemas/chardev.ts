import * as z from 'zod';
import { byteSize, filePath, identifier } from './values.js';

const id = identifier.meta({ defines: ['chardev'] }).describe('The name that a monitor refers to');

export const socketBehaviour = {
  server: z.boolean().optional().describe('Listen, and do not connect (default: off)'),
  wait: z.boolean().optional().describe('Hold up what follows until a client connects (default: as server)'),
  nodelay: z.boolean().optional().describe("Turn off Nagle's algorithm (default: off)"),
  reconnect: z
    .int()
    .min(0)
    .max(86400)
    .optional()
    .describe('Seconds between attempts to connect (default: 0, only one)'),
  'max-connections': z
    .int()
    .min(1)
    .max(64)
    .optional()
    .describe('Clients served at once; others wait (default: 1)'),
};

export const ringSize = byteSize
  .max(64 * 1024 * 1024)
  .refine((size) => Number.isInteger(Math.log2(size)), 'must be a power of two')
  .optional()
  .describe('How much of the latest output is kept (default: 64k)');

export const chardevOptions = z.discriminatedUnion('backend', [
  z.strictObject({
    backend: z.literal('socket'),
    id,
    path: filePath.optional().describe('A unix socket'),
    host: z.string().optional().describe('A host name or address, for TCP'),
    port: z.string().min(1).optional().describe('The TCP port'),
    ipv4: z.boolean().optional().describe('Use IPv4'),
    ipv6: z.boolean().optional().describe('Use IPv6'),
    fd: z.int().min(0).optional().describe('An inherited socket'),
    ...socketBehaviour,
  }),
  z.strictObject({ backend: z.literal('stdio'), id }),
  z.strictObject({ backend: z.literal('null'), id }),
  z.strictObject({
    backend: z.literal('file'),
    id,
    path: filePath.describe('The file that takes the output'),
    'input-path': filePath.optional().describe('A regular file to read input from'),
    append: z.boolean().optional().describe('Keep what the file holds (default: off)'),
  }),
  z.strictObject({ backend: z.literal('ringbuf'), id, size: ringSize }),
]);

export const monitorOptions = z.strictObject({
  chardev: z.string().meta({ refers: 'chardev' }).describe('The chardev to speak QMP on'),
  id: identifier
    .meta({ defines: ['monitor'] })
    .optional()
    .describe('A name for the monitor'),
  mode: z.enum(['control']).optional().describe('The protocol; there is only QMP'),
  pretty: z.boolean().optional().describe('Spread replies over several lines (default: off)'),
});

export type ChardevOptions = z.infer<typeof chardevOptions>;
export type ChardevOptionsOf<Backend> = Extract<ChardevOptions, { backend: Backend }>;
export type MonitorOptions = z.infer<typeof monitorOptions>;
