import * as z from 'zod';
import { filePath } from './values.js';

export const metricsOptions = z.strictObject({
  host: z.string().min(1).optional().describe('The address of the Prometheus endpoint (default: 127.0.0.1)'),
  port: z.int().min(0).max(65535).optional().describe('Its port; 0 takes a free one, which the log names'),
  path: filePath.optional().describe('A unix socket, in place of host and port'),
});

export const traceOptions = z.strictObject({
  enable: z.string().optional().describe('The trace points to turn on; a leading "-" turns them off'),
  events: filePath.optional().describe('A file with one such pattern on each line'),
  file: filePath.optional().describe('The file to append records to (default: the log)'),
});

/** Keys of the configuration's top level. */
export const monitoringShape = {
  statistics: z.boolean().optional().describe('Count and time requests (default: on)'),
  metrics: metricsOptions.optional(),
  trace: z.array(traceOptions).optional().describe('What to trace, as --trace takes it'),
};

export type MetricsOptions = z.infer<typeof metricsOptions>;
export type TraceOptions = z.infer<typeof traceOptions>;
