import { EngineError } from '../../config/errors.js';
import type { IoReport, IoStats } from '../../config/schemas/commands/monitoring.js';
import { sharedNowMs } from '../../engine/monitoring/clock.js';
import { LATENCY_BUCKETS, Operation, sumCells, totalsOf } from '../../engine/monitoring/statistics.js';
import type { Supervisor } from '../supervisor.js';

const LATENCY_BOUNDS_NS = Array.from({ length: LATENCY_BUCKETS - 1 }, (_, bucket) => 1000 * 2 ** bucket);

/** The figures as they stand. It reads shared memory only, so it disturbs and awaits no IOThread. */
export function reportIo({ ledger, exports, nodes, threads }: Supervisor): IoReport {
  if (!ledger.isEnabled) {
    throw new EngineError('ENOTSUP', 'This engine keeps no statistics. Start it without "statistics: off".');
  }
  const statsOf = (id: string, owner: object): IoStats => {
    const cells = sumCells(ledger.cellsOf(owner));
    const totals = Object.entries(Operation).map(([name, operation]) => [name, totalsOf(cells, operation)]);
    return { id, ...Object.fromEntries(totals) } as IoStats;
  };
  return {
    'time-ms': sharedNowMs(),
    'latency-bounds-ns': [...LATENCY_BOUNDS_NS],
    exports: exports.attachments().map(([id, attachment]) => statsOf(id, attachment)),
    nodes: nodes.all
      .filter((node) => ledger.cellsOf(node).length > 0)
      .map((node) => statsOf(node.name, node)),
    iothreads: threads.all.map((thread) => ({
      ...statsOf(thread.name, thread),
      restarts: thread.restartCount,
    })),
  };
}
