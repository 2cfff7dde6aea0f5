import type { ContenderRecord, VariantRecord } from '../contest.js';
import { type Metric, bestOf, metricNames, metrics } from '../metrics.js';
import type { Settings, Target } from '../model.js';
import type { Contest } from '../selection.js';
import { type Spread, spreadOf } from '../statistics.js';
import type { Machine } from '../system/machine.js';

export interface ContenderResult extends ContenderRecord {
  status: 'measured' | 'missing' | 'failed';
  reason?: string;
  /** The label of the variant that the figures belong to. */
  variant?: string;
  /** Empty unless the status is `measured`. */
  figures: Partial<Record<Metric, Spread>>;
  /** How many times better than the best peer, by the workload's metric. */
  ratioToPeer?: number;
}

export interface TargetResult extends Target {
  verdict: 'met' | 'MISSED' | 'not measured';
  value?: number;
  reason?: string;
}

export interface WorkloadResult {
  suite: string;
  name: string;
  title: string;
  metric: Metric;
  peer?: string;
  contenders: ContenderResult[];
  targets: TargetResult[];
}

export interface Report {
  startedAt: string;
  interrupted: boolean;
  machine: Machine;
  versions: Record<string, string | null>;
  settings: Settings;
  method: string[];
  workloads: WorkloadResult[];
}

export const method = [
  'Contenders alternate within each repeat, and every measurement starts a new server. Long workloads run in every third repeat.',
  'Figures are medians with their minimum and maximum. Ratios are ratios of medians.',
  'fio uses libaio and direct=1 on a mount point. The bare file is opened as the servers open it.',
  'Before each measurement the image is written back and, unless cache.direct is on, read into the page cache.',
  'Latency runs from submission to completion. Server CPU covers all threads, in the window where fio counts requests.',
  "Unless allVariants is set, a peer's variant is the winner of a short trial for that workload.",
  'Trials, and the bare file and null backend where no target mentions them, use a quarter of the window.',
];

export function summarize({ suite, workload }: Contest, records: ContenderRecord[]): WorkloadResult {
  const { name, title, metric } = workload;
  const contenders = records.map((record) => summarizeContender(record, metric));
  const medianOf = (contender: ContenderResult): number | undefined => contender.figures[metric]?.median;
  const peer = bestOf(
    contenders.filter((contender) => suite.peers.includes(contender.name)),
    metric,
    medianOf,
  );
  for (const contender of contenders) {
    const [own, theirs] = [medianOf(contender), peer && medianOf(peer)];
    if (own && theirs)
      contender.ratioToPeer = metrics[metric].better === 'higher' ? own / theirs : theirs / own;
  }
  const targets = workload.targets
    .filter((target) => records.some((record) => record.name === target.contender))
    .map((target) => judge(target, contenders, peer));
  return { suite: suite.name, name, title, metric, peer: peer?.name, contenders, targets };
}

function summarizeContender(record: ContenderRecord, metric: Metric): ContenderResult {
  // The repeats that a failing variant survived would flatter it.
  const sound = record.variants.filter(({ problem }) => problem === undefined);
  const best = bestOf(sound, metric, (variant) => figuresOf(variant)[metric]?.median);
  if (best !== undefined)
    return { ...record, status: 'measured', variant: best.label, figures: figuresOf(best) };
  const problems = record.variants.flatMap(({ problem }) => problem ?? []);
  const problem = problems.find(({ status }) => status === 'failed') ?? problems[0];
  return {
    ...record,
    ...(problem ?? { status: 'failed', reason: `no ${metric} was measured` }),
    figures: {},
  };
}

function figuresOf({ samples }: VariantRecord): ContenderResult['figures'] {
  const figures: ContenderResult['figures'] = {};
  for (const metric of metricNames) {
    const values = samples.flatMap((sample) => sample[metric] ?? []);
    if (values.length > 0) figures[metric] = spreadOf(values);
  }
  return figures;
}

function judge(
  target: Target,
  contenders: ContenderResult[],
  peer: ContenderResult | undefined,
): TargetResult {
  const medians: number[] = [];
  for (const name of [target.contender, target.baseline ?? []].flat()) {
    const contender = name === 'best peer' ? peer : contenders.find((candidate) => candidate.name === name);
    const median = contender?.figures[target.metric]?.median;
    if (median === undefined) {
      return { ...target, verdict: 'not measured', reason: `${name} ${contender?.status ?? 'not run'}` };
    }
    medians.push(median);
  }
  const value = medians[0]! / (medians[1] ?? 1);
  const isMet = target.relation === '≥' ? value >= target.bound : value < target.bound;
  return { ...target, verdict: isMet ? 'met' : 'MISSED', value };
}
