import { EngineError } from '../config/errors.js';
import type { Contender, Suite, Workload } from './model.js';

/** Names to run. An absent list means all. */
export interface Selection {
  suites?: string[];
  workloads?: string[];
  contenders?: string[];
}

/** One workload and the contenders that will run it. */
export interface Contest {
  suite: Suite;
  workload: Workload;
  contenders: Contender[];
}

export function selectContests(allSuites: Suite[], selection: Selection): Contest[] {
  checkNames('suite', selection.suites, allSuites);
  const suites = named(allSuites, selection.suites);
  checkNames(
    'workload',
    selection.workloads,
    suites.flatMap((suite) => suite.workloads),
  );
  checkNames(
    'contender',
    selection.contenders,
    suites.flatMap((suite) => suite.contenders),
  );
  const contests = suites
    .flatMap((suite) =>
      named(suite.workloads, selection.workloads).map((workload) => ({
        suite,
        workload,
        contenders: named(named(suite.contenders, workload.contenders), selection.contenders),
      })),
    )
    .filter(({ contenders }) => contenders.length > 0);
  if (contests.length === 0) {
    throw new EngineError(
      'EINVAL',
      'None of the chosen workloads applies to the chosen contenders. See --list.',
    );
  }
  return contests;
}

function named<Item extends { name: string }>(items: Item[], names: string[] | undefined): Item[] {
  return items.filter(({ name }) => names?.includes(name) ?? true);
}

function checkNames(kind: string, names: string[] | undefined, items: { name: string }[]): void {
  const known = new Set(items.map(({ name }) => name));
  const unknown = names?.find((name) => !known.has(name));
  if (unknown !== undefined) {
    throw new EngineError(
      'EINVAL',
      `There is no ${kind} "${unknown}". Choose from: ${[...known].join(', ')}.`,
    );
  }
}
