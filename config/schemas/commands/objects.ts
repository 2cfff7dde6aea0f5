import { z } from 'zod';
import { objectOptions } from '../object.js';
import type { CommandGroup } from './define.js';

const property = { path: z.string(), property: z.string() };

export const objectCommands = {
  'object-add': { arguments: objectOptions },
  'object-del': { arguments: z.strictObject({ id: z.string() }) },
  'qom-list': {
    arguments: z.strictObject({ path: z.string() }),
    returns: z.array(z.object({ name: z.string(), type: z.string() })),
  },
  'qom-get': { arguments: z.strictObject(property), returns: z.unknown() },
  'qom-set': { arguments: z.strictObject({ ...property, value: z.unknown() }) },
} satisfies CommandGroup;
