import * as z from 'zod';
import { filePath } from './values.js';

const unix = {
  path: filePath.describe('The socket file'),
};

const inet = {
  host: z.string().describe('A host name, or an IPv4 or IPv6 address'),
  port: z.string().min(1).describe('The port number'),
  ipv4: z.boolean().optional().describe('Use IPv4 (default: whatever the host resolves to)'),
  ipv6: z.boolean().optional().describe('Use IPv6 (default: whatever the host resolves to)'),
};

const descriptor = {
  str: z.string().min(1).describe('The number of an inherited descriptor'),
};

export const socketAddress = z.discriminatedUnion('type', [
  z.strictObject({ type: z.literal('unix'), ...unix }),
  z.strictObject({ type: z.literal('inet'), ...inet }),
  z.strictObject({ type: z.literal('fd'), ...descriptor }),
]);

export const unixOrFdAddress = z.discriminatedUnion('type', [
  socketAddress.options[0],
  socketAddress.options[2],
]);

/** The form that older QMP commands take, with the fields under `data`. */
export const legacySocketAddress = z.discriminatedUnion('type', [
  z.strictObject({ type: z.literal('unix'), data: z.strictObject(unix) }),
  z.strictObject({ type: z.literal('inet'), data: z.strictObject(inet) }),
  z.strictObject({ type: z.literal('fd'), data: z.strictObject(descriptor) }),
]);

export type SocketAddress = z.infer<typeof socketAddress>;
export type LegacySocketAddress = z.infer<typeof legacySocketAddress>;

export function flattenAddress({ type, data }: LegacySocketAddress): SocketAddress {
  return { type, ...data } as SocketAddress;
}
