import * as z from 'zod';
import { exportOptions } from '../export.js';
import { type CommandGroup, noArguments } from './define.js';

const blockExportInfo = z.object({
  id: z.string(),
  type: z.string(),
  'node-name': z.string(),
  'shutting-down': z.boolean(),
  transport: z.enum(['io-uring', 'dev-fuse']).optional(),
  device: z.string().optional(),
});

export const exportCommands = {
  'block-export-add': { arguments: exportOptions },
  'block-export-del': {
    arguments: z.strictObject({ id: z.string(), mode: z.enum(['safe', 'hard']).default('safe') }),
  },
  'query-block-exports': { arguments: noArguments, returns: z.array(blockExportInfo) },
} satisfies CommandGroup;
