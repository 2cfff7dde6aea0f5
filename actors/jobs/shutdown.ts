import type { Job } from './job.js';

/** Cancels every job that has not concluded, and waits until each has let go of its nodes. */
export async function stopJobs(jobs: Iterable<Job>): Promise<void> {
  const live = [...jobs].filter(({ status }) => status !== 'concluded');
  for (const job of live) job.abort();
  for (const job of live) await job.running;
  for (const job of live.reverse()) await job.group.settle();
}
