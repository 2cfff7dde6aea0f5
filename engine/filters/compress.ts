import { EngineError } from '../../config/errors.js';
import type { OptionsOf } from '../../config/schemas/blockdev.js';
import type { IoBuffer } from '../aio/buffer.js';
import type { DriverDefinition, Limits } from '../block/driver.js';
import { PassThrough } from './pass-through.js';

/** Stores every write compressed. The core widens smaller writes to whole clusters. */
class CompressDriver extends PassThrough {
  readonly limits: Limits = { alignmentBytes: this.clusterSizeBytes ?? 1, memoryAlignmentBytes: 1 };

  override read(offset: number, buffer: IoBuffer): Promise<void> {
    return super.read(offset, this.inside(offset, buffer));
  }

  override write(offset: number, buffer: IoBuffer): Promise<void> {
    return this.compress(offset, this.inside(offset, buffer));
  }
}

export const compress: DriverDefinition<OptionsOf<'compress'>, undefined> = {
  childRoles: ['file'],
  // Widening a write would undo one that another user made to the same cluster meanwhile.
  childAccess: (_role, access) => ({ ...access, exclusive: access.exclusive || access.write }),
  open({ name, children }) {
    const file = children.file!;
    if (file.driver.writeCompressed === undefined) {
      throw new EngineError(
        'ENOTSUP',
        `Node "${name}": its file, node "${file.name}", cannot store compressed data. Use a format such as qcow2.`,
      );
    }
    return Promise.resolve({ driver: new CompressDriver(file), shared: undefined });
  },
  attach: ({ children }) => new CompressDriver(children.file!),
};
