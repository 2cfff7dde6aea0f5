import { EngineError, hasCode } from '../../config/errors.js';
import type { OptionsOf } from '../../config/schemas/blockdev.js';
import type { IoBuffer } from '../aio/buffer.js';
import type { Driver, DriverContext, DriverDefinition, Extent } from '../block/driver.js';
import type { BlockNode } from '../block/node.js';
import { createSize, type SharedSize, shortenSize } from '../block/size.js';
import { createGuardMemory, RawGuard } from './raw-guard.js';

type Context = DriverContext<OptionsOf<'raw'>>;

/** The bytes of the child as they are, or a window into them. */
class RawDriver implements Driver {
  readonly size: SharedSize;
  readonly readOnly: boolean;
  readonly truncate: Driver['truncate'];
  readonly reserve: Driver['reserve'];
  private readonly file: BlockNode;
  private readonly start: number;

  constructor({ options, children }: Context) {
    const file = children.file!;
    const start = options.offset ?? 0;
    this.file = file;
    this.start = start;
    this.readOnly = file.readOnly;
    this.size = options.size === undefined ? shortenSize(file.driver.size, start) : createSize(options.size);
    if (options.size === undefined && file.resizable) this.truncate = (size) => file.truncate(start + size);
    if (file.driver.reserve !== undefined) {
      this.reserve = async (offset, length) => {
        await file.reserve(start + offset, length);
      };
    }
  }

  read(offset: number, buffer: IoBuffer): Promise<void> {
    return this.file.read(this.start + offset, buffer);
  }

  write(offset: number, buffer: IoBuffer): Promise<void> {
    return this.file.write(this.start + offset, buffer);
  }

  async writeZeroes(offset: number, length: number, mayUnmap: boolean): Promise<boolean> {
    try {
      await this.file.writeZeroes(this.start + offset, length, { mayUnmap, fastOnly: true });
      return true;
    } catch (error) {
      if (hasCode(error, 'ENOTSUP')) return false;
      throw error;
    }
  }

  discard(offset: number, length: number): Promise<void> {
    return this.file.discard(this.start + offset, length);
  }

  blockStatus(offset: number, length: number): Promise<Extent> {
    return this.file.blockStatus(this.start + offset, length);
  }
}

function checkWindow({ name, options: { offset = 0, size = 0 }, children }: Context): void {
  const available = children.file!.size;
  if (offset + size <= available) return;
  throw new EngineError(
    'EINVAL',
    `Node "${name}": offset ${offset} and size ${size} reach past the end of its file, which has ${available} bytes.`,
  );
}

/** `detectedAs` is the format that the guard keeps the whole file looking like. */
export function attachRaw(
  context: Context,
  guardMemory: SharedArrayBuffer | undefined,
  detectedAs = 'raw',
): Driver {
  const driver = new RawDriver(context);
  if (guardMemory === undefined) return driver;
  return Object.assign(
    driver,
    new RawGuard(new RawDriver(context), context, guardMemory, detectedAs).overrides(),
  );
}

export const raw: DriverDefinition<OptionsOf<'raw'>, SharedArrayBuffer | undefined> = {
  childRoles: ['file'],
  open(context) {
    checkWindow(context);
    const shared = context.settings.formatDetected === true ? createGuardMemory() : undefined;
    return Promise.resolve({ driver: attachRaw(context, shared), shared });
  },
  attach: attachRaw,
};
