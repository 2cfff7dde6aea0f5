import * as z from 'zod';
import { throttleGroupOptions } from './throttle.js';
import { tlsObjects } from './tls.js';
import { filePath, identifier } from './values.js';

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

/** The id of a `secret` object. */
export const secretReference = z.string().meta({ refers: 'secret' });

export const secretOptions = z.strictObject({
  'qom-type': z.literal('secret'),
  id: identifier.meta({ defines: ['object', 'secret'] }).describe('The name that other options refer to'),
  data: z
    .string()

    .optional()
    .describe('The secret; other users can see a command line'),
  file: filePath.optional().describe('A file that holds the secret, in place of data'),
  format: z.enum(['raw', 'base64']).optional().describe('How the data or file is encoded (default: raw)'),
  keyid: secretReference.optional().describe('A secret of 32 bytes that decrypts this one with AES-256-CBC'),
  iv: z.string().optional().describe('The initialisation vector for keyid, in base64'),
});

export const objectOptions = z.discriminatedUnion('qom-type', [
  iothreadOptions,
  secretOptions,
  throttleGroupOptions,
  ...tlsObjects,
]);

export type IothreadOptions = z.infer<typeof iothreadOptions>;
export type SecretOptions = z.infer<typeof secretOptions>;
export type ObjectOptions = z.infer<typeof objectOptions>;
