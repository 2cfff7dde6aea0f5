import * as z from 'zod';

export const jobType = z.enum(['commit', 'stream', 'mirror', 'backup', 'create']);

export const jobStatus = z.enum([
  'created',
  'running',
  'paused',
  'ready',
  'standby',
  'waiting',
  'pending',
  'aborting',
  'concluded',
  'null',
]);

export type JobType = z.output<typeof jobType>;
export type JobStatus = z.output<typeof jobStatus>;

export const jobProgress = {
  type: jobType,
  device: z.string(),
  len: z.int(),
  offset: z.int(),
  speed: z.int(),
};

export const jobEvents = {
  JOB_STATUS_CHANGE: z.object({ id: z.string(), status: jobStatus }),
  BLOCK_JOB_READY: z.object(jobProgress),
  BLOCK_JOB_PENDING: z.object({ type: jobType, id: z.string() }),
  BLOCK_JOB_COMPLETED: z.object({ ...jobProgress, error: z.string().optional() }),
  BLOCK_JOB_CANCELLED: z.object(jobProgress),
  BLOCK_JOB_ERROR: z.object({
    device: z.string(),
    operation: z.enum(['read', 'write']),
    action: z.enum(['ignore', 'report', 'stop']),
  }),
};
