import { stat } from 'node:fs/promises';
import type { BlockdevOptions } from '../config/schemas/blockdev.js';
import type { ConfiguredExport } from '../config/schemas/engine.js';

/** The blockdev that an export's `image` stands for. */
export async function blockdevForImage(
  filename: string,
  { writable }: ConfiguredExport,
): Promise<BlockdevOptions> {
  // Opening the file reports whatever is wrong with it.
  const status = await stat(filename).catch(() => undefined);
  return {
    driver: 'raw',
    'read-only': !writable,
    discard: 'unmap',
    file: { driver: status?.isBlockDevice() === true ? 'host_device' : 'file', filename },
  };
}
