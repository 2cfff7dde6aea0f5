import { EngineError } from '../../../config/errors.js';
import type { OptionsOf } from '../../../config/schemas/blockdev.js';
import type { Driver, DriverContext, DriverDefinition } from '../../block/driver.js';
import { CopyBeforeWrite } from './driver.js';

function attach({ name, children }: DriverContext<OptionsOf<'snapshot-access'>>): Driver {
  const filter = children.file!.driver;
  if (!(filter instanceof CopyBeforeWrite) || filter.readable === undefined) {
    throw new EngineError(
      'EINVAL',
      `Node "${name}": its file must be a copy-before-write node that you added.`,
    );
  }
  return {
    size: filter.size,
    read: (offset, buffer) => filter.readSnapshot(offset, buffer),
    // Without this the node would count as read-only, and could not be discarded from.
    write: () => Promise.reject(new EngineError('ENOTSUP', `Node "${name}" can only be read and discarded.`)),
    discard: (offset, length) => filter.discardSnapshot(offset, length),
    flush: () => Promise.resolve(),
    blockStatus: (offset, length) => filter.snapshotStatus(offset, length),
  };
}

/** The disk as it was when its copy-before-write filter took its place. */
export const snapshotAccess: DriverDefinition<OptionsOf<'snapshot-access'>, undefined> = {
  childRoles: ['file'],
  childAccess: () => ({ read: true, write: false, exclusive: false }),
  open: (context) => Promise.resolve({ driver: attach(context), shared: undefined }),
  attach,
};
