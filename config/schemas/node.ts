// The options that every block node has.
import * as z from 'zod';
import { identifier } from './values.js';

// These have no schema defaults: an inline child that leaves one out inherits its parent's.
export const common = {
  'node-name': identifier
    .max(31)
    .meta({ defines: ['node'] })
    .optional()
    .describe('The name that exports and other nodes refer to'),
  'read-only': z.boolean().optional().describe('Refuse writes (default: off)'),
  'auto-read-only': z
    .boolean()
    .optional()
    .describe('Become read-only if the file cannot be written (default: off)'),
  'force-share': z.boolean().optional().describe('Let other processes write; needs read-only (default: off)'),
  active: z.boolean().optional().describe('Off leaves the image to another process for now (default: on)'),
  cache: z
    .strictObject({
      direct: z.boolean().optional().describe("Bypass the host's page cache (default: off)"),
      'no-flush': z.boolean().optional().describe('Ignore flushes; a host crash loses data (default: off)'),
    })
    .optional(),
  discard: z
    .enum(['ignore', 'unmap'])
    .meta({ synonyms: { off: 'ignore', on: 'unmap' } })
    .optional()
    .describe('Whether discards free space (default: ignore)'),
  'detect-zeroes': z
    .enum(['off', 'on', 'unmap'])
    .optional()
    .describe('Turn writes of zeroes into zero requests; unmap needs discard=unmap (default: off)'),
};

export const COMMON_OPTION_NAMES = Object.keys(common);
