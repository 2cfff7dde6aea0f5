import * as z from 'zod';
import { blockdevOptions } from '../blockdev.js';
import { byteSize } from '../values.js';
import { type CommandGroup, noArguments } from './define.js';
import { blockDeviceInfo } from './node-info.js';

export const nodeCommands = {
  'blockdev-add': { arguments: blockdevOptions },
  'blockdev-del': { arguments: z.strictObject({ 'node-name': z.string() }) },
  'blockdev-reopen': { arguments: z.strictObject({ options: z.array(blockdevOptions) }) },
  'blockdev-set-active': {
    arguments: z.strictObject({ 'node-name': z.string().optional(), active: z.boolean() }),
  },
  block_resize: { arguments: z.strictObject({ 'node-name': z.string(), size: byteSize }) },
  'query-named-block-nodes': {
    arguments: z.strictObject({ flat: z.boolean().default(false) }),
    returns: z.array(blockDeviceInfo),
  },
  'query-block': { arguments: noArguments, returns: z.array(z.object({ device: z.string() })) },
} satisfies CommandGroup;
