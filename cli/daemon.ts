// The background process of `engine start --daemonize`.
import { warmUpWorkers } from '../actors/iothread/workers.js';
import type { DaemonOrder } from './daemonize.js';
import { createStderrLogger } from './log.js';
import { exitSoon, reportFailure } from './output.js';
import { serve } from './serve.js';
import { StopRequest } from './stop-request.js';

const stop = new StopRequest();
warmUpWorkers();

// Paths arrive absolute, and a daemon should not keep the caller's file system busy.
process.chdir('/');

process.once('message', ({ config, logLevel }: DaemonOrder) => {
  process.channel?.unref();
  const onReady = (): void => {
    // If the parent is gone, the daemon serves all the same.
    process.send?.('ready', undefined, undefined, () => undefined);
  };
  serve(config, { logger: createStderrLogger(logLevel), stop, onReady })
    .catch(reportFailure)
    .finally(exitSoon);
});

// Loads while the parent reads the configuration. A failure shows when `serve` imports it again.
import('../actors/spawn-engine.js').catch(() => undefined);
