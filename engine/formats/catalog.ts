import type { BufferPool } from '../aio/buffer-pool.js';
import type { ImageFile } from '../block/image-file.js';
import type { CheckReport, RepairMode } from '../block/image-format.js';
import type { BlockNode } from '../block/node.js';
import { type Preallocation, provideZeroes } from './preallocate.js';
import type { Qcow2CreateOptions } from './qcow2/create.js';

/** The options of a new image, by format. */
export interface CreateOptions {
  raw: { size: number; preallocation?: Preallocation };
  qcow2: Qcow2CreateOptions;
}

export type FormatName = keyof CreateOptions;

/** What can be done with a format's files, apart from opening them. */
export interface FormatTools<Options> {
  /** Throws what `create` would for these options. */
  validate?(options: Options): unknown;
  /** Makes an image that reads as zeroes, or as its backing file, and flushes. The nodes go by child role. */
  create(nodes: Record<string, BlockNode | undefined>, options: Options, buffers: BufferPool): Promise<void>;
  check?(file: ImageFile, repair: RepairMode | undefined): Promise<CheckReport>;
}

/** The formats that have a driver of the same name. */
const formats: { [Name in FormatName]: () => Promise<FormatTools<CreateOptions[Name]>> } = {
  raw: () =>
    Promise.resolve({
      async create({ file }, { size, preallocation }, buffers) {
        await provideZeroes(file!, size, preallocation, buffers);
        await file!.flush();
      },
    }),
  async qcow2() {
    const [{ createQcow2, planQcow2 }, { checkQcow2 }] = await Promise.all([
      import('./qcow2/create.js'),
      import('./qcow2/check.js'),
    ]);
    return {
      validate: planQcow2,
      create: (nodes, options, buffers) =>
        createQcow2({ file: nodes.file!, dataFile: nodes['data-file'] }, options, buffers),
      check: checkQcow2,
    };
  },
};

export const FORMAT_NAMES = Object.keys(formats) as FormatName[];

export function isFormatName(name: string): name is FormatName {
  return Object.hasOwn(formats, name);
}

export function loadFormatTools<Name extends FormatName>(
  name: Name,
): Promise<FormatTools<CreateOptions[Name]>> {
  return formats[name]();
}
