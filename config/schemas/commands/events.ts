import * as z from 'zod';
import { jobEvents } from './job-events.js';

/** The data of each QMP event. `Supervisor.emit` sends one to the monitors and to the embedding program. */
export const events = {
  ...jobEvents,
  BLOCK_EXPORT_DELETED: z.object({ id: z.string() }),
  IOTHREAD_RESTARTED: z.object({
    id: z.string(),
    reason: z.string(),
    'reloaded-nodes': z.array(z.string()),
    'nodes-with-lost-writes': z.array(z.string()),
    'ended-exports': z.array(z.string()),
  }),
  BLOCK_WRITE_THRESHOLD: z.object({
    'node-name': z.string(),
    'amount-exceeded': z.int(),
    'write-threshold': z.int(),
  }),
};

export type EventName = keyof typeof events;
export type EventData<Name extends EventName> = z.output<(typeof events)[Name]>;
