import type { BlockStats, monitoringCommands } from '../../config/schemas/commands/monitoring.js';
import { sharedNowMs } from '../../engine/monitoring/clock.js';
import { lastActiveMs, Operation, sumCells, totalsOf } from '../../engine/monitoring/statistics.js';
import type { Ledger } from '../monitoring/ledger.js';
import { checkNoBypass } from '../bypass.js';
import { reportIo } from '../monitoring/report.js';
import type { Node } from '../node.js';
import type { Handlers } from './handler.js';

export const monitoringHandlers: Handlers<typeof monitoringCommands> = {
  // Without query-nodes it lists guest devices, of which a storage daemon has none.
  'query-blockstats': ({ nodes, ledger }, { 'query-nodes': listsNodes = false }) =>
    listsNodes ? nodes.all.map((node) => blockStatsOf(node, ledger)) : [],

  'x-query-io-stats': (supervisor) => reportIo(supervisor),

  'block-set-write-threshold'({ nodes }, { 'node-name': name, 'write-threshold': bytes }) {
    const node = nodes.get(name);
    if (bytes > 0) checkNoBypass(node);
    node.signals.writeThreshold = bytes;
  },

  'trace-event-get-state': ({ trace }, { name }) =>
    trace.find(name).map((point) => ({ name: point, state: trace.isOn(point) ? 'enabled' : 'disabled' })),

  'trace-event-set-state'({ trace }, { name, enable }) {
    trace.turn(trace.find(name), enable);
  },
};

function blockStatsOf(node: Node, ledger: Ledger): BlockStats {
  const cells = sumCells(ledger.cellsOf(node));
  const [read, write, zero, unmap, flush] = [
    totalsOf(cells, Operation.read),
    totalsOf(cells, Operation.write),
    totalsOf(cells, Operation.zero),
    totalsOf(cells, Operation.discard),
    totalsOf(cells, Operation.flush),
  ];
  const activeMs = lastActiveMs(cells);
  const stats = {
    rd_bytes: read.bytes,
    wr_bytes: write.bytes + zero.bytes,
    unmap_bytes: unmap.bytes,
    rd_operations: read.operations,
    wr_operations: write.operations + zero.operations,
    flush_operations: flush.operations,
    unmap_operations: unmap.operations,
    rd_total_time_ns: read['time-ns'],
    wr_total_time_ns: write['time-ns'] + zero['time-ns'],
    flush_total_time_ns: flush['time-ns'],
    unmap_total_time_ns: unmap['time-ns'],
    failed_rd_operations: read.failures,
    failed_wr_operations: write.failures + zero.failures,
    failed_flush_operations: flush.failures,
    failed_unmap_operations: unmap.failures,
    wr_highest_offset: node.signals.highestWriteEnd,
    ...(activeMs !== undefined && {
      idle_time_ns: Math.max(0, Math.round((sharedNowMs() - activeMs) * 1e6)),
    }),
    ...NOT_KEPT,
  };
  // QEMU calls the node that holds a node's data its parent.
  const parent = ['data-file', 'file', 'image'].map((role) => node.children.get(role)).find(Boolean);
  return { 'node-name': node.name, stats, ...(parent && { parent: blockStatsOf(parent, ledger) }) };
}

const NOT_KEPT = {
  rd_merged: 0,
  wr_merged: 0,
  unmap_merged: 0,
  invalid_rd_operations: 0,
  invalid_wr_operations: 0,
  invalid_flush_operations: 0,
  invalid_unmap_operations: 0,
  account_invalid: false,
  account_failed: false,
  timed_stats: [],
};
