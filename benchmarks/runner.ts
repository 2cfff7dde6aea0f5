import { mkdtemp, realpath, rm } from 'node:fs/promises';
import { join } from 'node:path';
import { EngineError } from '../config/errors.js';
import { repeatsOf, runContest } from './contest.js';
import type { Context, Settings } from './model.js';
import { showProgress } from './progress.js';
import { type Report, type WorkloadResult, method, summarize } from './report/results.js';
import type { Contest } from './selection.js';
import { describeMachine, findVersions } from './system/machine.js';

/** Measures in a private folder inside `scratchParent`. An abort yields the workloads that were complete. */
export async function runBenchmarks(
  contests: Contest[],
  settings: Settings,
  scratchParent: string,
  signal: AbortSignal,
): Promise<Report> {
  // The mount table lists real paths.
  const scratchFolder = await mkdtemp(join(await realpath(scratchParent), 'engine-bench-'));
  try {
    const startedAt = new Date().toISOString();
    const machine = describeMachine(scratchFolder);
    const versions = await findVersions();
    const workloads = await runContests(contests, { settings, scratchFolder, signal });
    return { startedAt, interrupted: signal.aborted, machine, versions, settings, method, workloads };
  } finally {
    await rm(scratchFolder, { recursive: true, force: true });
  }
}

async function runContests(contests: Contest[], context: Context): Promise<WorkloadResult[]> {
  const totalSteps = contests.reduce(
    (sum, { workload, contenders }) => sum + contenders.length * repeatsOf(workload, context.settings),
    0,
  );
  const progress = showProgress(totalSteps, process.stderr);
  const results: WorkloadResult[] = [];
  try {
    for (const contest of contests) {
      const records = await runContest(contest, context, progress).catch((error: unknown) => {
        context.signal.throwIfAborted();
        // An image that cannot be prepared must not cost the other workloads their results.
        const problem = {
          status: 'failed',
          reason: EngineError.from(error, 'preparing the image').message,
        } as const;
        return contest.contenders.map(({ name }) => ({
          name,
          variants: [{ label: '', samples: [], problem }],
        }));
      });
      results.push(summarize(contest, records));
    }
  } catch (error) {
    if (!context.signal.aborted) throw error;
  } finally {
    progress.stop();
  }
  return results;
}
