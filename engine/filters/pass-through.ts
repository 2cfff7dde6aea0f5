import { hasCode } from '../../config/errors.js';
import type { IoBuffer } from '../aio/buffer.js';
import type { Driver, Extent } from '../block/driver.js';
import type { BlockNode } from '../block/node.js';
import type { SharedSize } from '../block/size.js';

/** A node that is its child over again. A filter overrides what it changes. */
export class PassThrough implements Driver {
  readonly size: SharedSize;
  readonly clusterSizeBytes: number | undefined;
  readonly truncate: Driver['truncate'];
  readonly reserve: Driver['reserve'];
  readonly writeCompressed: Driver['writeCompressed'];

  constructor(protected readonly child: BlockNode) {
    this.size = child.driver.size;
    this.clusterSizeBytes = child.driver.clusterSizeBytes;
    if (child.driver.truncate !== undefined) this.truncate = (size) => this.resize(size);
    if (child.driver.writeCompressed !== undefined) {
      this.writeCompressed = (offset, buffer) => this.compress(offset, buffer);
    }
    if (child.driver.reserve !== undefined) {
      this.reserve = async (offset, length) => {
        await child.reserve(offset, length);
      };
    }
  }

  get readOnly(): boolean {
    return this.child.readOnly;
  }

  read(offset: number, buffer: IoBuffer): Promise<void> {
    return this.child.read(offset, buffer);
  }

  write(offset: number, buffer: IoBuffer): Promise<void> {
    return this.child.write(offset, buffer);
  }

  writeZeroes(offset: number, length: number, mayUnmap: boolean): Promise<boolean> {
    return this.child.writeZeroes(offset, length, { mayUnmap, fastOnly: true }).then(
      () => true,
      (error: unknown) => {
        if (hasCode(error, 'ENOTSUP')) return false;
        throw error;
      },
    );
  }

  discard(offset: number, length: number): Promise<void> {
    return this.child.discard(offset, length);
  }

  flush(): Promise<void> {
    return this.child.flush();
  }

  blockStatus(offset: number, length: number): Promise<Extent> {
    return this.child.blockStatus(offset, length);
  }

  allocatedBytes(): Promise<number> {
    return this.child.allocatedBytes();
  }

  protected resize(size: number): Promise<void> {
    return this.child.truncate(size);
  }

  protected compress(offset: number, buffer: IoBuffer): Promise<void> {
    return this.child.writeCompressed(offset, buffer);
  }

  /** For a filter with `limits`, whose requests may run past an unaligned end: the part before that end. */
  protected inside(offset: number, buffer: IoBuffer): IoBuffer {
    return buffer.slice(0, Math.max(0, Math.min(buffer.length, this.child.size - offset)));
  }
}
