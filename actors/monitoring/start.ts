import type { ResolvedConfig } from '../../config/schemas/engine.js';
import type { Supervisor } from '../supervisor.js';

/** Sets up statistics, tracing and the metrics endpoint. It must come before the first export. */
export async function startMonitoring(
  supervisor: Supervisor,
  { statistics = true, trace = [], metrics }: ResolvedConfig,
): Promise<void> {
  supervisor.ledger.isEnabled = statistics;
  await supervisor.trace.configure(trace);
  if (metrics === undefined) return;
  const { serveMetrics } = await import('./metrics-server.js');
  supervisor.stopMetrics = await serveMetrics(supervisor, metrics);
}
