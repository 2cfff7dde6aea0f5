import type { DriverName } from '../../config/schemas/blockdev.js';
import type { DriverDefinition } from './driver.js';

// Loaded on first use, so that a driver costs nothing until an image needs it.
const drivers: Record<DriverName, () => Promise<DriverDefinition>> = {
  blkdebug: async () => (await import('../filters/blkdebug/driver.js')).blkdebug,
  compress: async () => (await import('../filters/compress.js')).compress,
  'copy-on-read': async () => (await import('../filters/copy-on-read.js')).copyOnRead,
  file: async () => (await import('../protocols/file/open.js')).file,
  host_device: async () => (await import('../protocols/file/open.js')).file,
  nbd: async () => (await import('../protocols/nbd/open.js')).nbd,
  'null-co': async () => (await import('../protocols/null.js')).nullCo,
  qcow2: async () => (await import('../formats/qcow2/open.js')).qcow2,
  raw: async () => (await import('../formats/raw.js')).raw,
  throttle: async () => (await import('../filters/throttle/driver.js')).throttle,
};

export function loadDriver(name: DriverName): Promise<DriverDefinition> {
  return drivers[name]();
}
