import { EngineError } from '../../config/errors.js';
import type { Driver } from './driver.js';
import { createSize } from './size.js';

export interface NodeFailure {
  reason: string;
  sizeBytes: number;
}

/** Stands in for a driver that was closed for a change and would not open again. Every request fails. */
export function createFailedDriver(name: string, { reason, sizeBytes }: NodeFailure): Driver {
  const message = `Node "${name}" could not be reopened, and needs blockdev-reopen: ${reason}`;
  const fail = (): Promise<never> => Promise.reject(new EngineError('EIO', message));
  return { size: createSize(sizeBytes), read: fail, write: fail, flush: fail, blockStatus: fail };
}
