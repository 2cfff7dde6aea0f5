import { parentPort } from 'node:worker_threads';
import { createLogger, type LogFields, type Logger } from '../../config/logger.js';
import type { Notice } from '../messages.js';

/** A failing disk would otherwise log at the speed of its requests. */
const Allowance = { entries: 100, intervalMs: 10_000 } as const;

let intervalStartMs = 0;
let entriesInInterval = 0;

export function notify(notice: Notice): void {
  parentPort!.postMessage(notice);
}

/** A logger whose entries reach the supervisor's, with `context` added. */
export function createThreadLogger(context: LogFields = {}): Logger {
  return createLogger((level, fields, message) => {
    if (Date.now() - intervalStartMs > Allowance.intervalMs) {
      intervalStartMs = Date.now();
      entriesInInterval = 0;
    }
    if (++entriesInInterval > Allowance.entries) return;
    const note = entriesInInterval === Allowance.entries && { suppressingForMs: Allowance.intervalMs };
    notify({ kind: 'log', level, fields: { ...context, ...fields, ...note }, message });
  });
}
