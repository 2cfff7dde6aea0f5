import * as z from 'zod';
import { type CommandGroup, noArguments } from './define.js';

const versionInfo = z.object({
  qemu: z.object({ major: z.int(), minor: z.int(), micro: z.int() }),
  package: z.string(),
});

export const controlCommands = {
  qmp_capabilities: { arguments: z.strictObject({ enable: z.array(z.enum(['oob'])).optional() }) },
  quit: { arguments: noArguments },
  'query-version': { arguments: noArguments, returns: versionInfo },
  'query-commands': { arguments: noArguments, returns: z.array(z.object({ name: z.string() })) },
  'query-qmp-schema': {
    arguments: noArguments,
    returns: z.array(z.looseObject({ name: z.string(), 'meta-type': z.string() })),
  },
  'x-kill-iothread': {
    arguments: z.strictObject({
      id: z.string(),
      how: z.enum(['throw', 'exit', 'terminate']).default('terminate'),
      counted: z.boolean().default(true),
    }),
    allowOob: true,
    features: ['unstable'],
  },
} satisfies CommandGroup;
