import { z } from 'zod';
import { identifier } from './values.js';

export const iothreadOptions = z.strictObject({
  'qom-type': z.literal('iothread'),
  id: identifier.meta({ defines: ['object', 'iothread'] }).describe('The name that exports refer to'),
  'poll-max-ns': z
    .int()
    .min(0)
    .max(1e9)
    .optional()
    .describe('The longest busy wait; 0 turns it off (default: 32768)'),
  'poll-grow': z.int().min(0).optional().describe('The factor by which the busy wait grows (default: 2)'),
  'poll-shrink': z
    .int()
    .min(0)
    .optional()
    .describe('The divisor by which the busy wait shrinks (default: 2)'),
});

export const objectOptions = z.discriminatedUnion('qom-type', [iothreadOptions]);

export type IothreadOptions = z.infer<typeof iothreadOptions>;
export type ObjectOptions = z.infer<typeof objectOptions>;
