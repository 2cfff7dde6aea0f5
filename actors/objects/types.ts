import type { ObjectOptions } from '../../config/schemas/object.js';
import type { ObjectType } from './object.js';

/** Loaded on first use. */
export const objectTypes: Record<ObjectOptions['qom-type'], () => Promise<ObjectType>> = {
  iothread: async () => (await import('./iothread.js')).createIothread,
  secret: async () => (await import('./secret.js')).createSecret,
  'throttle-group': async () => (await import('./throttle-group.js')).createThrottleGroup,
};
