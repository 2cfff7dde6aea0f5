import * as z from 'zod';
import { type CommandGroup, noArguments } from './define.js';

const setId = z.int().min(0);
const member = z.object({ fd: z.int(), opaque: z.string().optional() });

export const fdsetCommands = {
  'add-fd': {
    arguments: z.strictObject({ 'fdset-id': setId.optional(), opaque: z.string().max(4096).optional() }),
    returns: z.object({ 'fdset-id': setId, fd: z.int() }),
  },
  'remove-fd': { arguments: z.strictObject({ 'fdset-id': setId, fd: z.int().optional() }) },
  'query-fdsets': {
    arguments: noArguments,
    returns: z.array(z.object({ 'fdset-id': setId, fds: z.array(member) })),
  },
} satisfies CommandGroup;
