import type { z } from 'zod';
import { bitmapCommands } from './bitmaps.js';
import { chardevCommands } from './chardevs.js';
import { controlCommands } from './control.js';
import { exportCommands } from './exports.js';
import { fdsetCommands } from './fdsets.js';
import { jobCommands } from './jobs.js';
import { monitoringCommands } from './monitoring.js';
import { nbdCommands } from './nbd.js';
import { nodeCommands } from './nodes.js';
import { objectCommands } from './objects.js';
import { snapshotCommands } from './snapshots.js';
import { transactionCommands } from './transaction.js';

/** Every QMP command. Its handler is listed in actors/commands/index.ts. */
export const commands = {
  ...bitmapCommands,
  ...chardevCommands,
  ...controlCommands,
  ...exportCommands,
  ...fdsetCommands,
  ...jobCommands,
  ...monitoringCommands,
  ...nbdCommands,
  ...nodeCommands,
  ...objectCommands,
  ...snapshotCommands,
  ...transactionCommands,
};

type Commands = typeof commands;

export type CommandName = keyof Commands;
/** As a caller writes them. */
export type CommandInput<Name extends CommandName> = z.input<Commands[Name]['arguments']>;
/** A command with nothing to say returns `{}`, as in QMP. */
export type CommandResult<Name extends CommandName> = Commands[Name] extends { returns: infer Returns }
  ? z.output<Returns>
  : Record<string, never>;
