// The nodes that stand on others, and the union of all.
import * as z from 'zod';
import { blkdebugShape } from './blkdebug.js';
import { common } from './node.js';
import { secretReference } from './object.js';
import { protocols } from './protocols.js';
import { byteSize, filePath, nodeReference } from './values.js';

type ImageShape<Name extends string> = typeof common & {
  driver: z.ZodLiteral<Name>;
  readonly file: ChildSchema;
};
type ChainShape<Name extends string> = ImageShape<Name> & { readonly backing: z.ZodOptional<BackingSchema> };

/** A format whose only option is its file. */
function image<Name extends string>(driver: Name): z.ZodObject<ImageShape<Name>, z.core.$strict> {
  return z.strictObject({
    driver: z.literal(driver),
    ...common,
    get file(): ChildSchema {
      return child('The node that holds the image');
    },
  });
}

/** The same, for a format that can stand on a backing image. */
function chainedImage<Name extends string>(driver: Name): z.ZodObject<ChainShape<Name>, z.core.$strict> {
  return z.strictObject({
    driver: z.literal(driver),
    ...common,
    get file(): ChildSchema {
      return child('The node that holds the image');
    },
    get backing(): z.ZodOptional<BackingSchema> {
      return backing();
    },
  });
}

const rawOptions = z.strictObject({
  driver: z.literal('raw'),
  ...common,
  get file(): ChildSchema {
    return child('The node that holds the data');
  },
  offset: byteSize.optional().describe('Where the disk starts in the file (default: 0)'),
  size: byteSize.optional().describe('The size of the disk (default: the rest of the file)'),
});

const keySecret = secretReference.optional().describe('The secret that holds the passphrase');

const encrypt = z
  .strictObject({
    format: z
      .enum(['luks', 'aes'])
      .optional()
      .describe('How the image is encrypted (default: as its header says)'),
    'key-secret': keySecret,
  })
  .optional();

const qcow2Options = z.strictObject({
  driver: z.literal('qcow2'),
  ...common,
  get file(): ChildSchema {
    return child('The node that holds the image');
  },
  get backing(): z.ZodOptional<BackingSchema> {
    return backing();
  },
  get 'data-file'(): z.ZodOptional<ChildSchema> {
    return child('The node that holds the data of an image with an external data file').optional();
  },
  encrypt,
  'cache-size': byteSize.optional().describe('The memory for both metadata caches together'),
  'l2-cache-size': byteSize
    .optional()
    .describe('The memory for L2 tables and published mappings (default: 32M)'),
  'l2-cache-entry-size': byteSize
    .optional()
    .describe('How much of an L2 table is read at once (default: 4k)'),
  'refcount-cache-size': byteSize.optional().describe('The memory for refcount blocks (default: 1M)'),
  'lazy-refcounts': z
    .boolean()
    .optional()
    .describe('Allows stale refcounts on disk; the engine keeps them exact anyway'),
  'pass-discard-request': z
    .boolean()
    .optional()
    .describe('Give discarded clusters back to the host (default: as discard)'),
});

const luksOptions = z.strictObject({
  driver: z.literal('luks'),
  ...common,
  get file(): ChildSchema {
    return child('The node that holds the image');
  },
  'key-secret': keySecret,
});

export const partitionOptions = z.strictObject({
  driver: z.literal('partition'),
  ...common,
  get file(): ChildSchema {
    return child('The node that holds the whole disk');
  },
  partition: z.int().min(1).describe('The number of the partition; logical ones count from 5'),
  'sector-size': z
    .int()
    .refine((bytes) => [512, 1024, 2048, 4096].includes(bytes), 'must be 512, 1024, 2048 or 4096')
    .optional()
    .describe("The disk's sector size (default: as its table shows, otherwise 512)"),
});

const qcowOptions = z.strictObject({
  driver: z.literal('qcow'),
  ...common,
  get file(): ChildSchema {
    return child('The node that holds the image');
  },
  get backing(): z.ZodOptional<BackingSchema> {
    return backing();
  },
  encrypt,
});

const ovaOptions = z.strictObject({
  driver: z.literal('ova'),
  ...common,
  get file(): ChildSchema {
    return child('The node that holds the image');
  },
  disk: z.string().optional().describe('The name of a disk in the archive (default: the first)'),
});

const vvfatOptions = z.strictObject({
  driver: z.literal('vvfat'),
  ...common,
  dir: filePath.describe('The folder to show as a read-only FAT disk'),
  'fat-type': z
    .literal([12, 16, 32])
    .optional()
    .describe('The kind of FAT (default: 16 if the folder fits, or else 32; 12 on a floppy)'),
  floppy: z.boolean().optional().describe('Make a floppy disk, with no partition table (default: off)'),
  label: z
    .string()
    .regex(/^[ -~]{1,11}$/, 'must be 1 to 11 ASCII characters')
    .optional()
    .describe('The name of the volume (default: QEMU VVFAT)'),
  rw: z.boolean().optional().describe('Only off is supported'),
});

const throttleOptions = z.strictObject({
  driver: z.literal('throttle'),
  ...common,
  get file(): ChildSchema {
    return child('The node to limit');
  },
  'throttle-group': z
    .string()
    .meta({ refers: 'throttle-group' })
    .describe('The object that holds the limits'),
});

const copyOnReadOptions = z.strictObject({
  driver: z.literal('copy-on-read'),
  ...common,
  get file(): ChildSchema {
    return child('The image to copy into');
  },
  bottom: z.string().optional().describe('The lowest node of the backing chain to copy from (default: all)'),
});

const compressOptions = z.strictObject({
  driver: z.literal('compress'),
  ...common,
  get file(): ChildSchema {
    return child('The image that stores the compressed data');
  },
});

const blkdebugOptions = z.strictObject({
  driver: z.literal('blkdebug'),
  ...common,
  get image(): ChildSchema {
    return child('The node that requests go on to');
  },
  ...blkdebugShape,
});

export const cbwErrorPolicy = z.enum(['break-guest-write', 'break-snapshot']);

export const minClusterSize = byteSize
  .max(2 * 1024 * 1024)
  .refine((bytes) => Number.isInteger(Math.log2(bytes || 1)), 'must be a power of two');

const copyBeforeWriteOptions = z.strictObject({
  driver: z.literal('copy-before-write'),
  ...common,
  get file(): ChildSchema {
    return child('The disk that clients change');
  },
  get target(): ChildSchema {
    return child('The node that old data is saved in');
  },
  bitmap: z
    .strictObject({
      node: z.string().describe('The node that has the bitmap'),
      name: z.string().describe('Keep only what is dirty in this bitmap (default: all)'),
    })
    .optional(),
  'on-cbw-error': cbwErrorPolicy
    .optional()
    .describe('What fails if old data cannot be saved (default: break-guest-write)'),
  'min-cluster-size': minClusterSize.optional().describe('The least that is saved at once (default: 64k)'),
});

const snapshotAccessOptions = z.strictObject({
  driver: z.literal('snapshot-access'),
  ...common,
  get file(): ChildSchema {
    return child('The copy-before-write node whose old data it shows');
  },
});

const drivers = [
  ...protocols,
  qcow2Options,
  rawOptions,
  chainedImage('vdi'),
  chainedImage('vhdx'),
  chainedImage('vpc'),
  luksOptions,
  image('bochs'),
  image('cloop'),
  image('dmg'),
  partitionOptions,
  chainedImage('vmdk'),
  ovaOptions,
  chainedImage('qed'),
  qcowOptions,
  chainedImage('parallels'),
  vvfatOptions,
  throttleOptions,
  copyOnReadOptions,
  compressOptions,
  copyBeforeWriteOptions,
  snapshotAccessOptions,
  blkdebugOptions,
] as const;

// With a name of its own, the compiler need not spell the union out in the type of every schema that holds it.
// eslint-disable-next-line @typescript-eslint/no-empty-object-type
export interface BlockdevSchema extends z.ZodDiscriminatedUnion<typeof drivers, 'driver'> {}

export const blockdevOptions: BlockdevSchema = z.discriminatedUnion('driver', drivers);

type ChildSchema = z.ZodUnion<readonly [z.ZodString, typeof blockdevOptions]>;
type BackingSchema = z.ZodUnion<readonly [z.ZodString, typeof blockdevOptions, z.ZodNull]>;

/** A child node: the name of an existing one, or the options of a new one. */
function child(description: string): ChildSchema {
  return z.union([nodeReference, blockdevOptions]).describe(description);
}

function backing(): z.ZodOptional<BackingSchema> {
  return z
    .union([nodeReference, blockdevOptions, z.null()])
    .optional()
    .describe('The node beneath, or null for none (default: the file that the image names)');
}

export type BlockdevOptions = z.infer<typeof blockdevOptions>;
export type DriverName = BlockdevOptions['driver'];
export type OptionsOf<Name extends DriverName> = Extract<BlockdevOptions, { driver: Name }>;
