// The entry point of an IOThread.
import { parentPort } from 'node:worker_threads';
import { expose } from 'comlink';
import { EngineError } from '../../config/errors.js';
import { loadDriver } from '../../engine/block/drivers.js';
import { exportTypes } from '../../engine/exports/types.js';
import type { ControlResult, ThreadSetup } from '../messages.js';
import { invoke, IoThreadService } from './service.js';

// Nearly every engine needs these, and a worker that was warmed up has time to spare.
void Promise.all([loadDriver('file'), loadDriver('raw'), exportTypes.fuse.server()]);

parentPort!.once('message', (setup: ThreadSetup) => {
  const service = new IoThreadService(setup);
  expose(async (method: string, args: unknown[]): Promise<ControlResult> => {
    try {
      return { value: await invoke(service, method, args) };
    } catch (error) {
      return { error: EngineError.from(error).toRecord() };
    }
  }, setup.controlPort);
});
