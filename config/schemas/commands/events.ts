import * as z from 'zod';
import { jobEvents } from './job-events.js';

/** The data of each QMP event. `Supervisor.emit` sends one to the monitors and to the embedding program. */
export const events = {
  ...jobEvents,
  BLOCK_EXPORT_DELETED: z.object({ id: z.string() }),
  BLOCK_WRITE_THRESHOLD: z.object({
    'node-name': z.string(),
    'amount-exceeded': z.int(),
    'write-threshold': z.int(),
  }),
};

export type EventName = keyof typeof events;
export type EventData<Name extends EventName> = z.output<(typeof events)[Name]>;
