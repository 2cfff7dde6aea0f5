import * as z from 'zod';
import { blkdebugShape } from './blkdebug.js';
import { ioUringDriverFields, vhostUserDriverFields, vhostVdpaDriverFields } from './blkio.js';
import { nbdDriverFields } from './nbd.js';
import { secretReference } from './object.js';
import { glusterDriverFields, iscsiDriverFields, rbdDriverFields } from './cluster.js';
import { httpDriverFields, httpsDriverFields, sshDriverFields } from './remote.js';
import { byteSize, filePath, identifier, nodeReference } from './values.js';

// These have no schema defaults: an inline child that leaves one out inherits its parent's.
const common = {
  'node-name': identifier
    .max(31)
    .meta({ defines: ['node'] })
    .optional()
    .describe('The name that exports and other nodes refer to'),
  'read-only': z.boolean().optional().describe('Refuse writes (default: off)'),
  'auto-read-only': z
    .boolean()
    .optional()
    .describe('Become read-only if the file cannot be written (default: off)'),
  'force-share': z.boolean().optional().describe('Let other processes write; needs read-only (default: off)'),
  active: z.boolean().optional().describe('Off leaves the image to another process for now (default: on)'),
  cache: z
    .strictObject({
      direct: z.boolean().optional().describe("Bypass the host's page cache (default: off)"),
      'no-flush': z.boolean().optional().describe('Ignore flushes; a host crash loses data (default: off)'),
    })
    .optional(),
  discard: z
    .enum(['ignore', 'unmap'])
    .meta({ synonyms: { off: 'ignore', on: 'unmap' } })
    .optional()
    .describe('Whether discards free space (default: ignore)'),
  'detect-zeroes': z
    .enum(['off', 'on', 'unmap'])
    .optional()
    .describe('Turn writes of zeroes into zero requests; unmap needs discard=unmap (default: off)'),
};

export const COMMON_OPTION_NAMES = Object.keys(common);

const hostFile = {
  ...common,
  filename: filePath.describe('The file or device to open'),
  aio: z
    .enum(['threads', 'native', 'io_uring'])
    .optional()
    .describe('How I/O is issued (default: io_uring where the host allows it, otherwise threads)'),
  locking: z.enum(['auto', 'on', 'off']).optional().describe('Lock the image as QEMU does (default: auto)'),
};

export const fileOptions = z.strictObject({ driver: z.literal('file'), ...hostFile });

export const hostDeviceOptions = z.strictObject({ driver: z.literal('host_device'), ...hostFile });

export const nbdOptions = z.strictObject({ driver: z.literal('nbd'), ...common, ...nbdDriverFields });

export const httpOptions = z.strictObject({ driver: z.literal('http'), ...common, ...httpDriverFields });

export const httpsOptions = z.strictObject({ driver: z.literal('https'), ...common, ...httpsDriverFields });

export const iscsiOptions = z.strictObject({ driver: z.literal('iscsi'), ...common, ...iscsiDriverFields });
export const glusterOptions = z.strictObject({
  driver: z.literal('gluster'),
  ...common,
  ...glusterDriverFields,
});
export const rbdOptions = z.strictObject({ driver: z.literal('rbd'), ...common, ...rbdDriverFields });
export const sshOptions = z.strictObject({ driver: z.literal('ssh'), ...common, ...sshDriverFields });

export const ioUringOptions = z.strictObject({
  driver: z.literal('io_uring'),
  ...common,
  ...ioUringDriverFields,
});

export const vhostUserOptions = z.strictObject({
  driver: z.literal('virtio-blk-vhost-user'),
  ...common,
  ...vhostUserDriverFields,
});

export const vhostVdpaOptions = z
  .strictObject({ driver: z.literal('virtio-blk-vhost-vdpa'), ...common, ...vhostVdpaDriverFields })
  .meta({ features: ['fdset'] });

export const nullOptions = z.strictObject({
  driver: z.literal('null-co'),
  ...common,
  size: byteSize.optional().describe('The size of the disk (default: 1G)'),
  'latency-ns': z.int().min(0).max(60e9).optional().describe('Delay each request (default: 0)'),
  'read-zeroes': z.boolean().optional().describe('Report the disk as zeroes in block status (default: off)'),
});

export const rawOptions = z.strictObject({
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

export const qcow2Options = z.strictObject({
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

export const luksOptions = z.strictObject({
  driver: z.literal('luks'),
  ...common,
  get file(): ChildSchema {
    return child('The node that holds the image');
  },
  'key-secret': keySecret,
});

export const bochsOptions = z.strictObject({
  driver: z.literal('bochs'),
  ...common,
  get file(): ChildSchema {
    return child('The node that holds the image');
  },
});

export const cloopOptions = z.strictObject({
  driver: z.literal('cloop'),
  ...common,
  get file(): ChildSchema {
    return child('The node that holds the image');
  },
});

export const dmgOptions = z.strictObject({
  driver: z.literal('dmg'),
  ...common,
  get file(): ChildSchema {
    return child('The node that holds the image');
  },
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

export const vmdkOptions = z.strictObject({
  driver: z.literal('vmdk'),
  ...common,
  get file(): ChildSchema {
    return child('The node that holds the image');
  },
  get backing(): z.ZodOptional<BackingSchema> {
    return backing();
  },
});

export const qedOptions = z.strictObject({
  driver: z.literal('qed'),
  ...common,
  get file(): ChildSchema {
    return child('The node that holds the image');
  },
  get backing(): z.ZodOptional<BackingSchema> {
    return backing();
  },
});

export const qcowOptions = z.strictObject({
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

export const parallelsOptions = z.strictObject({
  driver: z.literal('parallels'),
  ...common,
  get file(): ChildSchema {
    return child('The node that holds the image');
  },
  get backing(): z.ZodOptional<BackingSchema> {
    return backing();
  },
});

export const ovaOptions = z.strictObject({
  driver: z.literal('ova'),
  ...common,
  get file(): ChildSchema {
    return child('The node that holds the image');
  },
  disk: z.string().optional().describe('The name of a disk in the archive (default: the first)'),
});

export const vvfatOptions = z.strictObject({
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

export const vdiOptions = z.strictObject({
  driver: z.literal('vdi'),
  ...common,
  get file(): ChildSchema {
    return child('The node that holds the image');
  },
  get backing(): z.ZodOptional<BackingSchema> {
    return backing();
  },
});

export const vhdxOptions = z.strictObject({
  driver: z.literal('vhdx'),
  ...common,
  get file(): ChildSchema {
    return child('The node that holds the image');
  },
  get backing(): z.ZodOptional<BackingSchema> {
    return backing();
  },
});

export const vpcOptions = z.strictObject({
  driver: z.literal('vpc'),
  ...common,
  get file(): ChildSchema {
    return child('The node that holds the image');
  },
  get backing(): z.ZodOptional<BackingSchema> {
    return backing();
  },
});

export const throttleOptions = z.strictObject({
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

export const copyOnReadOptions = z.strictObject({
  driver: z.literal('copy-on-read'),
  ...common,
  get file(): ChildSchema {
    return child('The image to copy into');
  },
  bottom: z.string().optional().describe('The lowest node of the backing chain to copy from (default: all)'),
});

export const compressOptions = z.strictObject({
  driver: z.literal('compress'),
  ...common,
  get file(): ChildSchema {
    return child('The image that stores the compressed data');
  },
});

export const blkdebugOptions = z.strictObject({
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

export const copyBeforeWriteOptions = z.strictObject({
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

export const snapshotAccessOptions = z.strictObject({
  driver: z.literal('snapshot-access'),
  ...common,
  get file(): ChildSchema {
    return child('The copy-before-write node whose old data it shows');
  },
});

const drivers = [
  fileOptions,
  hostDeviceOptions,
  nbdOptions,
  httpOptions,
  httpsOptions,
  sshOptions,
  iscsiOptions,
  glusterOptions,
  rbdOptions,
  ioUringOptions,
  vhostUserOptions,
  vhostVdpaOptions,
  nullOptions,
  qcow2Options,
  rawOptions,
  vdiOptions,
  vhdxOptions,
  vpcOptions,
  luksOptions,
  bochsOptions,
  cloopOptions,
  dmgOptions,
  partitionOptions,
  vmdkOptions,
  ovaOptions,
  qedOptions,
  qcowOptions,
  parallelsOptions,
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
