import * as z from 'zod';
import { ringSize, socketBehaviour } from '../chardev.js';
import { legacySocketAddress } from '../socket.js';
import { filePath, identifier } from '../values.js';
import { type CommandGroup, noArguments } from './define.js';

const backend = z.discriminatedUnion('type', [
  z.strictObject({
    type: z.literal('socket'),
    data: z.strictObject({ addr: legacySocketAddress, ...socketBehaviour }),
  }),
  z.strictObject({ type: z.literal('stdio'), data: noArguments }),
  z.strictObject({ type: z.literal('null'), data: noArguments }),
  z.strictObject({
    type: z.literal('file'),
    data: z.strictObject({ out: filePath, in: filePath.optional(), append: z.boolean().optional() }),
  }),
  z.strictObject({ type: z.literal('ringbuf'), data: z.strictObject({ size: ringSize }) }),
]);

export type ChardevBackend = z.infer<typeof backend>;

const byId = z.strictObject({ id: z.string() });
const format = z.enum(['utf8', 'base64']).default('utf8');
const chardevInfo = z.object({ label: z.string(), filename: z.string(), 'frontend-open': z.boolean() });

export const chardevCommands = {
  'chardev-add': { arguments: z.strictObject({ id: identifier, backend }) },
  'chardev-change': { arguments: z.strictObject({ id: z.string(), backend }) },
  'chardev-remove': { arguments: byId },
  'chardev-send-break': { arguments: byId },
  'query-chardev': { arguments: noArguments, returns: z.array(chardevInfo) },
  'query-chardev-backends': { arguments: noArguments, returns: z.array(z.object({ name: z.string() })) },
  'ringbuf-read': {
    arguments: z.strictObject({ device: z.string(), size: z.int().min(1), format }),
    returns: z.string(),
  },
  'ringbuf-write': { arguments: z.strictObject({ device: z.string(), data: z.string(), format }) },
} satisfies CommandGroup;
