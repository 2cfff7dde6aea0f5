import type { DriverName } from '../../config/schemas/blockdev.js';
import type { DriverDefinition } from './driver.js';

// Loaded on first use, so that a driver costs nothing until an image needs it.
const drivers: Record<DriverName, () => Promise<DriverDefinition>> = {
  file: async () => (await import('../protocols/file/open.js')).file,
  host_device: async () => (await import('../protocols/file/open.js')).file,
  'null-co': async () => (await import('../protocols/null.js')).nullCo,
  qcow2: async () => (await import('../formats/qcow2/open.js')).qcow2,
  raw: async () => (await import('../formats/raw.js')).raw,
};

export function loadDriver(name: DriverName): Promise<DriverDefinition> {
  return drivers[name]();
}
