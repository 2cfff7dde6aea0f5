import * as z from 'zod';

/** A QMP command's interface. Its types, its checks and its entry in `query-qmp-schema` all come from this. */
export interface CommandSchema {
  arguments: z.ZodType;
  /** Left out by a command that returns `{}`. */
  returns?: z.ZodType;
  /** May be sent with `exec-oob`, and then overtakes other commands. It must be safe in the middle of any other. */
  allowOob?: boolean;
  features?: readonly string[];
}

export type CommandGroup = Record<string, CommandSchema>;

export const noArguments = z.strictObject({});
