import { endSpareWorkers } from '../actors/iothread/workers.js';
import { EngineError, hasCode } from '../config/errors.js';
import type { Logger } from '../config/logger.js';
import type { EngineConfig } from '../config/schemas/engine.js';
import { notifyServiceManager } from './service-manager.js';
import type { StopRequest } from './stop-request.js';

export interface ServeOptions {
  logger: Logger;
  stop: StopRequest;
  /** Called once every export serves, unless a stop was requested first. */
  onReady?: () => void;
  /** Stop when an export goes away, as after an outside `umount`. */
  stopWithExport?: boolean;
}

/** Runs an engine until it is asked to stop. Rejects if it fails to start, faults, or cannot flush at the end. */
export async function serve(config: EngineConfig, options: ServeOptions): Promise<void> {
  const { logger, stop } = options;
  const stopping = (): boolean => stop.signal !== undefined;
  const { spawnEngine } = await import('../actors/spawn-engine.js');
  if (stopping()) return;
  const engine = await spawnEngine(config, { logger, signal: stop.abortSignal })
    .catch((error: unknown) => {
      // The signal ended a wait for a chardev's client.
      if (!stopping() || !hasCode(error, 'ECANCELED')) throw error;
    })
    .finally(endSpareWorkers);
  if (engine === undefined) return;
  const exportEnded = new Promise<void>((resolve) => {
    if (!options.stopWithExport) return;
    engine.once('BLOCK_EXPORT_DELETED', () => {
      resolve();
    });
  });
  if (!stopping()) {
    options.onReady?.();
    await notifyServiceManager('READY', logger);
  }

  const outcome = await Promise.race([engine.closed, stop.requested, exportEnded]);
  if (outcome instanceof Error && !stopping()) throw EngineError.from(outcome, 'Stopped by a fault');
  if (stop.signal) logger.info({ signal: stop.signal }, 'stopping');
  await notifyServiceManager('STOPPING', logger);
  await engine.close().catch((error: unknown) => {
    throw EngineError.from(error, 'The shutdown was not clean, and recent writes may be lost');
  });
}
