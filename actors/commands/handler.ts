import type { z } from 'zod';
import type { CommandGroup } from '../../config/schemas/commands/define.js';
import type { Supervisor } from '../supervisor.js';

/** The monitor that a command came from. */
export interface Caller {
  /** Hands over the descriptor that the client sent last, if any. */
  takeDescriptor(): number | undefined;
}

type Returned<Schema> = Schema extends { returns: infer Returns } ? z.output<Returns> : unknown;

/** One function for each command of a group. Each runs alone, and one that fails changes nothing. */
export type Handlers<Group extends CommandGroup> = {
  [Name in keyof Group]: (
    supervisor: Supervisor,
    args: z.output<Group[Name]['arguments']>,
    caller: Caller | undefined,
  ) => Returned<Group[Name]> | Promise<Returned<Group[Name]>>;
};
