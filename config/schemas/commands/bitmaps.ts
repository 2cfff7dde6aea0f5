import * as z from 'zod';
import { bitmapName, bitmapOfNode, bitmapReference } from '../bitmaps.js';
import type { CommandGroup } from './define.js';

const granularity = z
  .int()
  .min(512)
  .max(2 ** 31)
  .refine((bytes) => (bytes & (bytes - 1)) === 0, 'must be a power of two');

/** Each is both a command and an action of `transaction`. */
export const bitmapActions = {
  'block-dirty-bitmap-add': bitmapOfNode.extend({
    granularity: granularity.optional(),
    persistent: z.boolean().default(false),
    disabled: z.boolean().default(false),
  }),
  'block-dirty-bitmap-remove': bitmapOfNode,
  'block-dirty-bitmap-clear': bitmapOfNode,
  'block-dirty-bitmap-enable': bitmapOfNode,
  'block-dirty-bitmap-disable': bitmapOfNode,
  'block-dirty-bitmap-merge': z.strictObject({
    node: z.string(),
    target: bitmapName,
    bitmaps: z.array(bitmapReference),
  }),
};

export const bitmapCommands = {
  'block-dirty-bitmap-add': { arguments: bitmapActions['block-dirty-bitmap-add'] },
  'block-dirty-bitmap-remove': { arguments: bitmapOfNode },
  'block-dirty-bitmap-clear': { arguments: bitmapOfNode },
  'block-dirty-bitmap-enable': { arguments: bitmapOfNode },
  'block-dirty-bitmap-disable': { arguments: bitmapOfNode },
  'block-dirty-bitmap-merge': { arguments: bitmapActions['block-dirty-bitmap-merge'] },
} satisfies CommandGroup;
