import { z } from 'zod';
import { blockdevOptions } from './blockdev.js';
import { exportOptions } from './export.js';
import { objectOptions } from './object.js';
import { byteSize } from './values.js';

/** The arguments of each QMP command. */
export const commandArguments = {
  'block-export-add': exportOptions,
  'block-export-del': z.strictObject({ id: z.string(), mode: z.enum(['safe', 'hard']).default('safe') }),
  block_resize: z.strictObject({ 'node-name': z.string(), size: byteSize }),
  'blockdev-add': blockdevOptions,
  'blockdev-del': z.strictObject({ 'node-name': z.string() }),
  'object-add': objectOptions,
  'query-block-exports': z.strictObject({}),
};

export type CommandName = keyof typeof commandArguments;
/** As a caller writes them. */
export type CommandInput<Name extends CommandName> = z.input<(typeof commandArguments)[Name]>;
/** Checked, with defaults filled in. */
export type CommandArguments<Name extends CommandName> = z.output<(typeof commandArguments)[Name]>;
