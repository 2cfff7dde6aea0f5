import { Counter, type Metric, Registry } from 'prom-client';
import type { IoReport, IoStats } from '../../config/schemas/commands/monitoring.js';
import { OPERATIONS, type OperationTotals } from '../../engine/monitoring/statistics.js';

export const CONTENT_TYPE = Registry.PROMETHEUS_CONTENT_TYPE;

const COUNTERS = [
  ['requests_total', 'operations', 'Requests that succeeded'],
  ['bytes_total', 'bytes', 'Bytes of the requests that succeeded'],
  ['failures_total', 'failures', 'Requests that failed'],
] as const;

interface Series {
  labels: Record<string, string>;
  totals: OperationTotals;
}

/** A report in Prometheus's text format. */
export function renderMetrics(report: IoReport): Promise<string> {
  const registry = new Registry();
  const scopes: Record<string, IoStats[]> = {
    export: report.exports,
    node: report.nodes,
    iothread: report.iothreads,
  };
  for (const [scope, all] of Object.entries(scopes)) {
    const series = all.flatMap((stats) =>
      OPERATIONS.map((operation) => ({ labels: { [scope]: stats.id, operation }, totals: stats[operation] })),
    );
    for (const [suffix, key, help] of COUNTERS) {
      const name = `engine_${scope}_${suffix}`;
      const counter = new Counter({ name, help, labelNames: [scope, 'operation'], registers: [registry] });
      for (const { labels, totals } of series) counter.inc(labels, totals[key]);
    }
    registry.registerMetric(
      histogram(`engine_${scope}_latency_seconds`, series, report['latency-bounds-ns']),
    );
  }
  const restarts = new Counter({
    name: 'engine_iothread_restarts_total',
    help: 'How often the IOThread died and was started again',
    labelNames: ['iothread'],
    registers: [registry],
  });
  for (const { id, restarts: count } of report.iothreads) restarts.inc({ iothread: id }, count);
  return registry.metrics();
}

/** prom-client's own histogram takes only single observations, and ours are already in buckets. */
function histogram(name: string, series: Series[], boundsNs: number[]): Metric {
  const values = series.flatMap(({ labels, totals }) => {
    let value = 0;
    const buckets = totals.latency.map((count, bucket) => {
      const le = bucket < boundsNs.length ? boundsNs[bucket]! / 1e9 : '+Inf';
      return { metricName: `${name}_bucket`, labels: { ...labels, le }, value: (value += count) };
    });
    return [
      ...buckets,
      { metricName: `${name}_sum`, labels, value: totals['time-ns'] / 1e9 },
      { metricName: `${name}_count`, labels, value },
    ];
  });
  const description = { name, help: 'How long the requests that succeeded took', type: 'histogram' };
  return { ...description, get: () => ({ ...description, values }) } as unknown as Metric;
}
