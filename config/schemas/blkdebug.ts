import * as z from 'zod';
import { byteSize, filePath } from './values.js';

const state = z.int().min(0).max(0x7fffffff);

// The driver checks event names, because it also meets them in a `config` file.
const rule = {
  event: z.string().describe('The event that sets the rule off'),
  state: state.optional().describe('The state in which it applies (default: 0, any)'),
};

const injectError = z.strictObject({
  ...rule,
  iotype: z.enum(['read', 'write', 'write-zeroes', 'discard', 'flush', 'block-status']).optional(),
  errno: z.int().min(0).optional(),
  sector: z.int().min(-1).optional(),
  once: z.boolean().optional(),
  immediately: z.boolean().optional(),
});

const setState = z.strictObject({ ...rule, new_state: state });

/** The options of `blkdebug`, apart from its child. */
export const blkdebugShape = {
  config: filePath.optional().describe('A file of rules'),
  'inject-error': z.array(injectError).optional().describe('Rules that make requests fail'),
  'set-state': z.array(setState).optional().describe('Rules that change the state'),
  align: byteSize.optional().describe('Align every request to this power of two'),
  'max-transfer': byteSize.optional().describe('Split longer reads and writes'),
  'opt-write-zero': byteSize.optional().describe('Write zeroes as data unless aligned to this'),
  'max-write-zero': byteSize.optional().describe('Split longer zero requests'),
  'opt-discard': byteSize.optional().describe('Discard only whole blocks of this size'),
  'max-discard': byteSize.optional().describe('Split longer discards'),
};

export type InjectErrorRule = z.infer<typeof injectError>;
export type SetStateRule = z.infer<typeof setState>;
