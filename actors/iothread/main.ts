// The entry point of an IOThread.
import { workerData } from 'node:worker_threads';
import { expose } from 'comlink';
import { EngineError } from '../../config/errors.js';
import type { ControlResult, ThreadSetup } from '../messages.js';
import { invoke, IoThreadService } from './service.js';

const setup = workerData as ThreadSetup;
const service = new IoThreadService(setup);

async function control(method: string, args: unknown[]): Promise<ControlResult> {
  try {
    return { value: await invoke(service, method, args) };
  } catch (error) {
    return { error: EngineError.from(error).toRecord() };
  }
}

expose(control, setup.controlPort);
