import * as z from 'zod';
import { byteSize } from '../values.js';
import { type CommandGroup, noArguments } from './define.js';

const counters = <Name extends string>(...names: Name[]): Record<Name, z.ZodInt> =>
  Object.fromEntries(names.map((name) => [name, z.int()])) as Record<Name, z.ZodInt>;

const blockDeviceStats = z.object({
  ...counters('rd_bytes', 'wr_bytes', 'unmap_bytes', 'rd_merged', 'wr_merged', 'unmap_merged'),
  ...counters('rd_operations', 'wr_operations', 'flush_operations', 'unmap_operations'),
  ...counters('rd_total_time_ns', 'wr_total_time_ns', 'flush_total_time_ns', 'unmap_total_time_ns'),
  ...counters('failed_rd_operations', 'failed_wr_operations'),
  ...counters('failed_flush_operations', 'failed_unmap_operations'),
  ...counters('invalid_rd_operations', 'invalid_wr_operations'),
  ...counters('invalid_flush_operations', 'invalid_unmap_operations'),
  wr_highest_offset: z.int(),
  idle_time_ns: z.int().optional(),
  account_invalid: z.boolean(),
  account_failed: z.boolean(),
  timed_stats: z.array(z.object({})),
});

const blockStats = z.object({
  'node-name': z.string(),
  stats: blockDeviceStats,
  get parent() {
    return blockStats.optional();
  },
});

const operationTotals = z.object({
  ...counters('operations', 'bytes', 'failures', 'time-ns'),
  latency: z.array(z.int()),
});

const ioStats = z.object({
  id: z.string(),
  read: operationTotals,
  write: operationTotals,
  zero: operationTotals,
  discard: operationTotals,
  flush: operationTotals,
});

const ioReport = z.object({
  'time-ms': z.number(),
  'latency-bounds-ns': z.array(z.int()),
  exports: z.array(ioStats),
  nodes: z.array(ioStats),
  iothreads: z.array(ioStats.extend({ restarts: z.int() })),
});

export const monitoringCommands = {
  'query-blockstats': {
    arguments: z.strictObject({ 'query-nodes': z.boolean().optional() }),
    returns: z.array(blockStats),
  },
  'x-query-io-stats': { arguments: noArguments, returns: ioReport, allowOob: true, features: ['unstable'] },
  'block-set-write-threshold': {
    arguments: z.strictObject({ 'node-name': z.string(), 'write-threshold': byteSize }),
  },
  'trace-event-get-state': {
    arguments: z.strictObject({ name: z.string() }),
    returns: z.array(z.object({ name: z.string(), state: z.enum(['unavailable', 'disabled', 'enabled']) })),
  },
  'trace-event-set-state': {
    arguments: z.strictObject({
      name: z.string(),
      enable: z.boolean(),
      'ignore-unavailable': z.boolean().optional(),
    }),
  },
} satisfies CommandGroup;

export type BlockStats = z.infer<typeof blockStats>;
export type IoStats = z.infer<typeof ioStats>;
export type IoReport = z.infer<typeof ioReport>;
