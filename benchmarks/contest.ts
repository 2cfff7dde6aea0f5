import { EngineError } from '../config/errors.js';
import { type Sample, bestOf } from './metrics.js';
import {
  type Contender,
  type Context,
  MissingError,
  type Settings,
  type Timing,
  type Variant,
  type Workload,
} from './model.js';
import type { Progress } from './progress.js';
import type { Contest } from './selection.js';

const shortestWindowSeconds = 0.2;
const trialWarmupSeconds = 0.1;

export interface Problem {
  status: 'missing' | 'failed';
  reason: string;
}

/** Everything that happened to one variant of a contender. */
export interface VariantRecord {
  label: string;
  trial?: Sample;
  samples: Sample[];
  problem?: Problem;
}

export interface ContenderRecord {
  name: string;
  variants: VariantRecord[];
}

interface Entry {
  variant: Variant;
  record: VariantRecord;
}

interface Entrant {
  contender: Contender;
  entries: Entry[];
  /** The entries that are measured in full, known once any trials are over. */
  finalists?: Entry[];
}

function messageOf(error: unknown): string {
  return EngineError.from(error).message;
}

export function repeatsOf(workload: Workload, { repeats }: Settings): number {
  return workload.isLong ? Math.ceil(repeats / 3) : repeats;
}

/** Runs one workload. Contenders alternate, so that a slow spell of the machine hits them alike. */
export async function runContest(
  { suite, workload, contenders }: Contest,
  context: Context,
  progress: Progress,
): Promise<ContenderRecord[]> {
  const disk = await workload.prepare(context);
  const entrants = contenders.map((contender): Entrant => ({
    contender,
    entries: contender
      .variants(disk)
      .map((variant) => ({ variant, record: { label: variant.label, samples: [] } })),
  }));
  const repeats = repeatsOf(workload, context.settings);
  for (let repeat = 0; repeat < repeats; repeat++) {
    // Rotating the order keeps any one contender from always following the same other.
    const first = repeat % entrants.length;
    for (const entrant of [...entrants.slice(first), ...entrants.slice(0, first)]) {
      progress.begin(`${suite.name} ${workload.name} ${entrant.contender.name} ${repeat + 1}/${repeats}`);
      await takeTurn(entrant, workload, context);
    }
  }
  return entrants.map(({ contender, entries }) => ({
    name: contender.name,
    variants: entries.map(({ record }) => record),
  }));
}

async function takeTurn(entrant: Entrant, workload: Workload, context: Context): Promise<void> {
  entrant.finalists ??= await chooseFinalists(entrant.entries, workload, context);
  const timing = timingOf(entrant.contender, workload, context.settings);
  for (const entry of entrant.finalists.filter(({ record }) => record.problem === undefined)) {
    const sample = await attempt(entry, workload, timing, context);
    if (sample !== undefined) entry.record.samples.push(sample);
  }
}

async function chooseFinalists(entries: Entry[], workload: Workload, context: Context): Promise<Entry[]> {
  if (entries.length === 1 || workload.skipsTrials) return entries.slice(0, 1);
  if (context.settings.allVariants) return entries;
  const timing = {
    durationSeconds: shortWindowSeconds(context.settings),
    warmupSeconds: trialWarmupSeconds,
    isTrial: true,
  };
  for (const entry of entries) entry.record.trial = await attempt(entry, workload, timing, context);
  const winner = bestOf(entries, workload.metric, ({ record }) => record.trial?.[workload.metric]);
  return winner === undefined ? [] : [winner];
}

function shortWindowSeconds({ durationSeconds }: Settings): number {
  return Math.max(durationSeconds / 4, shortestWindowSeconds);
}

function timingOf({ name, isReference }: Contender, workload: Workload, settings: Settings): Timing {
  const hasTarget = workload.targets.some((target) => target.contender === name || target.baseline === name);
  const durationSeconds = isReference && !hasTarget ? shortWindowSeconds(settings) : settings.durationSeconds;
  return { durationSeconds, warmupSeconds: settings.warmupSeconds, isTrial: false };
}

/** Records a problem instead of rejecting, unless the run was interrupted. */
async function attempt(
  { variant, record }: Entry,
  workload: Workload,
  timing: Timing,
  context: Context,
): Promise<Sample | undefined> {
  try {
    return await measureOnce(variant, workload, timing, context);
  } catch (error) {
    context.signal.throwIfAborted();
    record.problem = {
      status: error instanceof MissingError ? 'missing' : 'failed',
      reason: messageOf(error),
    };
    return undefined;
  }
}

/** Every measurement has a server of its own, so that it inherits no peak memory and no damage. */
async function measureOnce(
  variant: Variant,
  workload: Workload,
  timing: Timing,
  context: Context,
): Promise<Sample> {
  context.signal.throwIfAborted();
  const disk = await workload.prepare(context);
  const endpoint = await variant.start(disk, context);
  const sample = await workload.measure(endpoint, disk, timing, context).catch(async (error: unknown) => {
    // When a server crashes, its last words explain more than its client's do.
    await endpoint.stop(true).catch((stopError: unknown) => {
      throw new Error(`${messageOf(error)}; ${messageOf(stopError)}`, { cause: stopError });
    });
    throw error;
  });
  await endpoint.stop(false);
  return sample;
}
