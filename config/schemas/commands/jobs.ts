import * as z from 'zod';
import { cbwErrorPolicy, minClusterSize } from '../blockdev.js';
import { createOptions } from '../create.js';
import { byteSize, filePath, identifier } from '../values.js';
import { type CommandGroup, noArguments } from './define.js';
import { jobProgress, jobStatus, jobType } from './job-events.js';

const errorPolicy = z.enum(['report', 'ignore', 'enospc', 'stop', 'auto']).default('report');
const syncMode = z.enum(['top', 'full', 'none', 'incremental', 'bitmap']);
const copyMode = z.enum(['background', 'write-blocking']);

const blockJob = {
  'job-id': identifier.optional(),
  device: z.string(),
  speed: byteSize.default(0),
  'filter-node-name': identifier.max(31).optional(),
  'auto-finalize': z.boolean().default(true),
  'auto-dismiss': z.boolean().default(true),
};

const chainJob = {
  ...blockJob,
  base: z.string().optional(),
  'base-node': z.string().optional(),
  'backing-file': z.string().optional(),
  'on-error': errorPolicy,
};

const copyJob = {
  ...blockJob,
  target: z.string(),
  sync: syncMode,
  'on-source-error': errorPolicy,
  'on-target-error': errorPolicy,
};

const newTarget = {
  target: filePath,
  format: z.string().optional(),
  mode: z.enum(['existing', 'absolute-paths']).default('absolute-paths'),
};

const mirror = z.strictObject({
  ...copyJob,
  replaces: z.string().optional(),
  granularity: byteSize.optional(),
  'buf-size': byteSize.optional(),
  'copy-mode': copyMode.default('background'),
});

export const backupArguments = z.strictObject({
  ...copyJob,
  bitmap: z.string().optional(),
  'bitmap-mode': z.enum(['on-success', 'never', 'always']).optional(),
  compress: z.boolean().default(false),
  'on-cbw-error': cbwErrorPolicy.optional(),
  'x-perf': z
    .strictObject({ 'max-workers': z.int().min(1).optional(), 'min-cluster-size': minClusterSize.optional() })
    .optional(),
});

export const driveBackupArguments = backupArguments.extend(newTarget);

const byId = { arguments: z.strictObject({ id: z.string() }) };
const byDevice = { arguments: z.strictObject({ device: z.string() }) };

const jobInfo = z.object({
  id: z.string(),
  type: jobType,
  status: jobStatus,
  'current-progress': z.int(),
  'total-progress': z.int(),
  error: z.string().optional(),
});

const blockJobInfo = z.object({
  ...jobProgress,
  busy: z.boolean(),
  paused: z.boolean(),
  'io-status': z.enum(['ok', 'failed', 'nospace']),
  ready: z.boolean(),
  status: jobStatus,
  'auto-finalize': z.boolean(),
  'auto-dismiss': z.boolean(),
  'actively-synced': z.boolean().optional(),
  error: z.string().optional(),
});

export const jobCommands = {
  'query-jobs': { arguments: noArguments, returns: z.array(jobInfo) },
  'query-block-jobs': { arguments: noArguments, returns: z.array(blockJobInfo) },
  'job-pause': byId,
  'job-resume': byId,
  'job-cancel': byId,
  'job-complete': byId,
  'job-finalize': byId,
  'job-dismiss': byId,
  'block-job-pause': byDevice,
  'block-job-resume': byDevice,
  'block-job-cancel': {
    arguments: z.strictObject({ device: z.string(), force: z.boolean().default(false) }),
  },
  'block-job-complete': byDevice,
  'block-job-finalize': byId,
  'block-job-dismiss': byId,
  'block-job-set-speed': { arguments: z.strictObject({ device: z.string(), speed: byteSize }) },
  'block-job-change': { arguments: z.strictObject({ id: z.string(), type: jobType, 'copy-mode': copyMode }) },
  'block-stream': { arguments: z.strictObject({ ...chainJob, bottom: z.string().optional() }) },
  'block-commit': {
    arguments: z.strictObject({ ...chainJob, top: z.string().optional(), 'top-node': z.string().optional() }),
  },
  'blockdev-mirror': { arguments: mirror },
  'drive-mirror': {
    arguments: mirror.extend({
      ...newTarget,
      'node-name': identifier.max(31).optional(),
      unmap: z.boolean().default(true),
    }),
  },
  'blockdev-backup': { arguments: backupArguments },
  'drive-backup': { arguments: driveBackupArguments, features: ['deprecated'] },
  'blockdev-create': { arguments: z.strictObject({ 'job-id': identifier, options: createOptions }) },
} satisfies CommandGroup;

export type JobArguments<Name extends keyof typeof jobCommands> = z.output<
  (typeof jobCommands)[Name]['arguments']
>;
export type BlockJobArguments = z.output<z.ZodObject<typeof blockJob>>;
export type ErrorPolicy = z.output<typeof errorPolicy>;
export type JobInfo = z.output<typeof jobInfo>;
export type BlockJobInfo = z.output<typeof blockJobInfo>;
