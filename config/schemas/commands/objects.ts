import * as z from 'zod';
import { objectOptions } from '../object.js';
import { type CommandGroup, noArguments } from './define.js';

const property = { path: z.string(), property: z.string() };

const propertyInfo = z.object({ name: z.string(), type: z.string(), description: z.string().optional() });
const iothreadInfo = z.object({
  id: z.string(),
  'thread-id': z.int(),
  'poll-max-ns': z.int(),
  'poll-grow': z.int(),
  'poll-shrink': z.int(),
  'aio-max-batch': z.int(),
});

export const objectCommands = {
  'object-add': { arguments: objectOptions },
  'object-del': { arguments: z.strictObject({ id: z.string() }) },
  'qom-list': {
    arguments: z.strictObject({ path: z.string() }),
    returns: z.array(propertyInfo),
  },
  'qom-get': { arguments: z.strictObject(property), returns: z.unknown() },
  'qom-set': { arguments: z.strictObject({ ...property, value: z.unknown() }) },
  'qom-list-types': {
    arguments: z.strictObject({ implements: z.string().optional(), abstract: z.boolean().optional() }),
    returns: z.array(z.object({ name: z.string(), parent: z.string() })),
  },
  'qom-list-properties': {
    arguments: z.strictObject({ typename: z.string() }),
    returns: z.array(propertyInfo),
  },
  'query-iothreads': { arguments: noArguments, returns: z.array(iothreadInfo), allowOob: true },
} satisfies CommandGroup;
