import { EngineError } from '../../config/errors.js';
import type { BufferPool } from '../aio/buffer-pool.js';
import type { ImageFile } from '../block/image-file.js';
import type { CheckReport, RepairMode } from '../block/image-format.js';
import type { BlockNode } from '../block/node.js';
import type { ThreadPort } from '../thread.js';
import type { LuksCreateOptions } from './luks.js';
import type { ParallelsCreateOptions } from './parallels.js';
import { type Preallocation, provideZeroes } from './preallocate.js';
import type { QcowCreateOptions } from './qcow.js';
import type { Qcow2CreateOptions } from './qcow2/create.js';
import type { QedCreateOptions } from './qed.js';
import type { VmdkCreateOptions } from './vmdk/create.js';
import type { VdiCreateOptions } from './vdi/tools.js';
import type { VhdxCreateOptions } from './vhdx/tools.js';
import type { VpcCreateOptions } from './vpc/tools.js';

/** The options of a new image, by format. */
export interface CreateOptions {
  raw: { size: number; preallocation?: Preallocation };
  qcow2: Qcow2CreateOptions;
  luks: LuksCreateOptions;
  vmdk: VmdkCreateOptions;
  qed: QedCreateOptions;
  qcow: QcowCreateOptions;
  parallels: ParallelsCreateOptions;
  ova: { size: number };
  bochs: { size: number };
  cloop: { size: number };
  dmg: { size: number };
  vdi: VdiCreateOptions;
  vhdx: VhdxCreateOptions;
  vpc: VpcCreateOptions;
}

export type FormatName = keyof CreateOptions;

/** What can be done with a format's files, apart from opening them. */
export interface FormatTools<Options> {
  /** A new image reads as noise, and not as zeroes, until it is written. */
  startsAsNoise?: boolean;
  /** Throws what `create` would for these options. */
  validate?(options: Options): unknown;
  /** The files that a new image needs beside its own: their roles for `create`, and the names that it records. */
  otherFiles?(options: Options): { role: string; name: string }[];
  /** Makes an image that reads as zeroes, or as its backing file, and flushes. The nodes go by child role. */
  create?(
    nodes: Record<string, BlockNode | undefined>,
    options: Options,
    buffers: BufferPool,
    port: ThreadPort,
  ): Promise<void>;
  /** `check` also takes the files that the image links to as plain bytes, by role. */
  checksOtherFiles?: boolean;
  check?(
    file: ImageFile,
    repair: RepairMode | undefined,
    others?: Record<string, ImageFile>,
  ): Promise<CheckReport>;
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
      create: (nodes, options, buffers, port) =>
        createQcow2({ file: nodes.file!, dataFile: nodes['data-file'] }, options, buffers, port),
      check: checkQcow2,
    };
  },
  luks: async () => (await import('./luks.js')).luksTools,
  vmdk: async () => (await import('./vmdk/create.js')).vmdkTools,
  qed: async () => (await import('./qed.js')).qedTools,
  qcow: async () => (await import('./qcow.js')).qcowTools,
  parallels: async () => (await import('./parallels.js')).parallelsTools,
  ova: () => Promise.resolve({}),
  bochs: () => Promise.resolve({}),
  cloop: () => Promise.resolve({}),
  dmg: () => Promise.resolve({}),
  vdi: async () => (await import('./vdi/tools.js')).vdiTools,
  vhdx: async () => (await import('./vhdx/tools.js')).vhdxTools,
  vpc: async () => (await import('./vpc/tools.js')).vpcTools,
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

type CreatingTools = FormatTools<CreateOptions[FormatName]> &
  Required<Pick<FormatTools<CreateOptions[FormatName]>, 'create'>>;

/** Refuses a format that can only be read. */
export async function loadCreatingTools(name: FormatName): Promise<CreatingTools> {
  const tools = await loadFormatTools(name);
  if (tools.create !== undefined) return tools as CreatingTools;
  throw new EngineError('ENOTSUP', `${name} images can only be read. Choose another format, such as qcow2.`);
}
