import { EngineError } from '../../config/errors.js';
import type { jobCommands } from '../../config/schemas/commands/jobs.js';
import { BackupJob } from '../jobs/backup.js';
import { BlockJob } from '../jobs/block-job.js';
import { CommitJob } from '../jobs/commit.js';
import { CreateJob } from '../jobs/create.js';
import type { Job } from '../jobs/job.js';
import { MirrorJob } from '../jobs/mirror.js';
import { StreamJob } from '../jobs/stream.js';
import type { Supervisor } from '../supervisor.js';
import type { Handlers } from './handler.js';

function findJob({ jobs }: Supervisor, id: string): Job {
  const job = jobs.get(id);
  if (job === undefined) throw new EngineError('ENOENT', `Job not found: there is no job '${id}'.`);
  return job;
}

function findBlockJob({ jobs }: Supervisor, id: string): BlockJob {
  const job = jobs.get(id);
  if (job instanceof BlockJob) return job;
  throw new EngineError('ENOENT', `Block job '${id}' not found`, { qmpClass: 'DeviceNotActive' });
}

type Verb = 'pause' | 'resume' | 'cancel' | 'complete' | 'finalize' | 'dismiss';

function onJob(verb: Verb): (supervisor: Supervisor, args: { id: string }) => unknown {
  return (supervisor, { id }) => findJob(supervisor, id)[verb]();
}

function onBlockJob(
  verb: Verb,
): (supervisor: Supervisor, args: { id: string } | { device: string }) => unknown {
  return (supervisor, args) => findBlockJob(supervisor, 'id' in args ? args.id : args.device)[verb]();
}

async function launch(preparing: Promise<Job>): Promise<void> {
  (await preparing).register().start();
}

export const jobHandlers: Handlers<typeof jobCommands> = {
  'query-jobs': ({ jobs }) => [...jobs.values()].reverse().map((job) => job.info()),
  'query-block-jobs': ({ jobs }) =>
    [...jobs.values()].reverse().flatMap((job) => (job instanceof BlockJob ? [job.blockInfo()] : [])),

  'job-pause': onJob('pause'),
  'job-resume': onJob('resume'),
  'job-cancel': onJob('cancel'),
  'job-complete': onJob('complete'),
  'job-finalize': onJob('finalize'),
  'job-dismiss': onJob('dismiss'),
  'block-job-pause': onBlockJob('pause'),
  'block-job-resume': onBlockJob('resume'),
  'block-job-complete': onBlockJob('complete'),
  'block-job-finalize': onBlockJob('finalize'),
  'block-job-dismiss': onBlockJob('dismiss'),

  'block-job-cancel'(supervisor, { device, force }) {
    const job = findBlockJob(supervisor, device);
    return force ? job.cancel() : job.cancelGently();
  },

  'block-job-set-speed'(supervisor, { device, speed }) {
    findBlockJob(supervisor, device).setSpeed(speed);
  },

  'block-job-change'(supervisor, { id, type, 'copy-mode': mode }) {
    const job = findBlockJob(supervisor, id);
    if (!(job instanceof MirrorJob) || type !== 'mirror') {
      throw new EngineError('ENOTSUP', 'Only a job of type "mirror" can be changed.');
    }
    job.setCopyMode(mode);
  },

  'block-stream': (supervisor, args) => launch(new StreamJob(supervisor, args).prepare()),
  'block-commit': (supervisor, args) => launch(new CommitJob(supervisor, args).prepare()),
  'blockdev-mirror': (supervisor, args) => launch(new MirrorJob(supervisor, args).prepare()),
  'drive-mirror': (supervisor, args) => launch(new MirrorJob(supervisor, args).prepare()),
  'blockdev-backup': (supervisor, args) => launch(new BackupJob(supervisor, args).prepare()),
  'drive-backup': (supervisor, args) => launch(new BackupJob(supervisor, args).prepare()),
  'blockdev-create': (supervisor, { 'job-id': id, options }) =>
    launch(new CreateJob(supervisor, id).prepare(options)),
};
