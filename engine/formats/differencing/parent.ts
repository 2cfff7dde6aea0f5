import { EngineError } from '../../../config/errors.js';
import { isWritable } from '../../block/appended/open.js';
import type { DriverContext } from '../../block/driver.js';
import { type ImageFile, imageFileOf } from '../../block/image-file.js';
import { identify, readProbe } from '../detect.js';

/**
 * The file of the image's parent, whose identity is to be checked. Undefined if there is no backing node, or the
 * user gave one of another format.
 */
export async function parentFileOf(
  { children, thread }: DriverContext<unknown>,
  format: string,
  hasParent: boolean,
): Promise<ImageFile | undefined> {
  if (children.backing === undefined) return undefined;
  if (!hasParent) {
    throw new EngineError(
      'EINVAL',
      `${children.file!.filename} has no parent. Leave out the backing option.`,
    );
  }
  const node = children.backing.children.file;
  const file = node && imageFileOf(node, thread.aio.buffers);
  return file && identify(await readProbe(file)) === format ? file : undefined;
}

export function wrongParent(child: ImageFile, parent: ImageFile, wanted: string, found: string): EngineError {
  return new EngineError(
    'EINVAL',
    `${parent.name} is not the parent of ${child.name}, or has changed since: it has the identity ${found}, ` +
      `and the parent had ${wanted}. Put the right file there, or give it with the option "backing".`,
  );
}

/** For the formats whose differencing images are only read. */
export function refuseWriting(context: DriverContext<unknown>): void {
  if (!isWritable(context) || context.settings.autoReadOnly) return;
  throw new EngineError(
    'EROFS',
    `${context.children.file!.filename} is a differencing image, which can only be read. ` +
      'Open it read-only, use --snapshot, or convert it with "engine img convert".',
  );
}

/** Up to the first zero. */
export function decodeUtf16(bytes: Buffer, order: 'little' | 'big' = 'little'): string {
  const units = Buffer.from(bytes.subarray(0, bytes.length - (bytes.length % 2)));
  return (order === 'big' ? units.swap16() : units).toString('utf16le').split('\0')[0]!;
}
