import * as z from 'zod';
import { nbdExportFields, nbdServerOptions } from '../nbd.js';
import { legacySocketAddress } from '../socket.js';
import { type CommandGroup, noArguments } from './define.js';

export const nbdCommands = {
  'nbd-server-start': { arguments: nbdServerOptions.extend({ addr: legacySocketAddress }) },
  'nbd-server-stop': { arguments: noArguments },
  'nbd-server-add': {
    arguments: z.strictObject({
      device: z.string(),
      name: nbdExportFields.name,
      description: nbdExportFields.description,
      bitmap: nbdExportFields.bitmap,
      writable: z.boolean().default(false),
    }),
    features: ['deprecated'],
  },
  'nbd-server-remove': {
    arguments: z.strictObject({ name: z.string(), mode: z.enum(['safe', 'hard']).default('safe') }),
    features: ['deprecated'],
  },
} satisfies CommandGroup;
