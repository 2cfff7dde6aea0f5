import { z } from 'zod';
import { blockdevOptions } from '../blockdev.js';
import { byteSize } from '../values.js';
import type { CommandGroup } from './define.js';

export const nodeCommands = {
  'blockdev-add': { arguments: blockdevOptions },
  'blockdev-del': { arguments: z.strictObject({ 'node-name': z.string() }) },
  block_resize: { arguments: z.strictObject({ 'node-name': z.string(), size: byteSize }) },
} satisfies CommandGroup;
