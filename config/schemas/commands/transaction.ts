import * as z from 'zod';
import { bitmapActions } from './bitmaps.js';
import { type CommandGroup, noArguments } from './define.js';
import { snapshotActions } from './snapshots.js';
import { backupArguments, driveBackupArguments } from './jobs.js';

/** The `data` of each action. Its planner is listed in actors/commands/transaction.ts. */
const actionData = {
  abort: noArguments,
  ...bitmapActions,
  ...snapshotActions,
  'blockdev-backup': backupArguments,
  'drive-backup': driveBackupArguments,
};

export type ActionType = keyof typeof actionData;
export type ActionData<Type extends ActionType> = z.output<(typeof actionData)[Type]>;

type ActionSchema = {
  [Type in ActionType]: z.ZodObject<{ type: z.ZodLiteral<Type>; data: (typeof actionData)[Type] }>;
}[ActionType];

const actions = Object.entries(actionData).map(([type, data]) =>
  z.strictObject({ type: z.literal(type), data }),
) as unknown as [ActionSchema, ...ActionSchema[]];

export const transactionCommands = {
  transaction: {
    arguments: z.strictObject({
      actions: z.array(z.discriminatedUnion('type', actions)),
      properties: z
        .strictObject({ 'completion-mode': z.enum(['individual', 'grouped']).optional() })
        .optional(),
    }),
  },
} satisfies CommandGroup;
