// qemu-img's --object and --image-opts, read by the daemon's own schemas.
import { EngineError } from '../../config/errors.js';
import { readKeyval } from '../../config/keyval.js';
import { loadConfig } from '../../config/load.js';
import type { BlockdevOptions } from '../../config/schemas/blockdev.js';
import type { ObjectOptions } from '../../config/schemas/object.js';

export async function parseObjects(object: string[]): Promise<ObjectOptions[]> {
  return (await loadConfig({}, { object })).objects;
}

/** As in qemu-img, the node needs no name, and a child with a `filename` needs no driver. */
export async function parseImageOpts(text: string, object: string[] = []): Promise<BlockdevOptions> {
  const keys = [
    ...readKeyval(text, 'driver', { label: '--image-opts', directory: process.cwd() }).entries.keys(),
  ];
  const drivers = keys
    .filter((key) => /(?:^|\.)filename$/.test(key))
    .map((key) => key.replace(/filename$/, 'driver=file'));
  const blockdev = [['node-name=image', ...drivers, text].join(',')];
  const { blockdevs } = await loadConfig({}, { object, blockdev }).catch((error: unknown) => {
    const { code, message } = EngineError.from(error);
    throw new EngineError(code, message.replace(/^--blockdev/, '--image-opts'));
  });
  return { ...blockdevs[0]!, 'node-name': undefined };
}

/** The name of the file that holds an image, if it is a file of this host. */
export function filenameIn(options: BlockdevOptions): string | undefined {
  const holder = 'file' in options ? options.file : options;
  return typeof holder === 'object' && 'filename' in holder ? holder.filename : undefined;
}
