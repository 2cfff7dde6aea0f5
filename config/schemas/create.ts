// The options of blockdev-create. The formats check the values.
import * as z from 'zod';
import { blockdevOptions } from './blockdev.js';
import { glusterDriverFields, rbdDriverFields } from './cluster.js';
import { sshDriverFields } from './remote.js';
import { byteSize, filePath } from './values.js';

const node = z.union([z.string(), blockdevOptions]);
const text = z.string().optional();
const flag = z.boolean().optional();
const bytes = byteSize.optional();
const preallocation = z.enum(['off', 'metadata', 'falloc', 'full']).optional();
const plainPreallocation = z.enum(['off', 'falloc', 'full']).optional();
const subformat = z.enum(['dynamic', 'fixed']).optional();
const backing = { 'backing-file': text, 'backing-fmt': text };

const luks = {
  'key-secret': z.string(),
  'cipher-alg': text,
  'cipher-mode': text,
  'ivgen-alg': text,
  'ivgen-hash-alg': text,
  'hash-alg': text,
  'iter-time': z.int().min(0).optional(),
};

const image = { file: node, size: byteSize };

export const createOptions = z.discriminatedUnion('driver', [
  z.strictObject({
    driver: z.literal('file'),
    filename: filePath,
    size: byteSize,
    preallocation: plainPreallocation,
  }),
  z.strictObject({
    driver: z.literal('gluster'),
    location: z.strictObject(glusterDriverFields),
    size: byteSize,
    preallocation: plainPreallocation,
  }),
  z.strictObject({
    driver: z.literal('rbd'),
    location: z.strictObject(rbdDriverFields),
    size: byteSize,
    'cluster-size': byteSize
      .refine(
        (value) => value >= 4096 && value <= 2 ** 25 && (value & (value - 1)) === 0,
        'must be a power of two from 4K to 32M',
      )
      .optional(),
  }),
  z.strictObject({ driver: z.literal('ssh'), location: z.strictObject(sshDriverFields), size: byteSize }),
  z.strictObject({ driver: z.literal('raw'), ...image, preallocation: plainPreallocation }),
  z.strictObject({ driver: z.literal('luks'), ...image, ...luks, preallocation: plainPreallocation }),
  z.strictObject({
    driver: z.literal('qcow2'),
    ...image,
    ...backing,
    preallocation,
    'data-file': node.optional(),
    'data-file-raw': flag,
    'extended-l2': flag,
    version: z.enum(['v2', 'v3']).optional(),
    encrypt: z.strictObject({ format: z.literal('luks'), ...luks }).optional(),
    'cluster-size': bytes,
    'lazy-refcounts': flag,
    'refcount-bits': z.int().optional(),
    'compression-type': z.enum(['zlib', 'zstd']).optional(),
  }),
  z.strictObject({ driver: z.literal('qcow'), ...image, 'backing-file': text }),
  z.strictObject({
    driver: z.literal('qed'),
    ...image,
    ...backing,
    'cluster-size': bytes,
    'table-size': bytes,
  }),
  z.strictObject({ driver: z.literal('parallels'), ...image, 'cluster-size': bytes }),
  z.strictObject({
    driver: z.literal('vdi'),
    ...image,
    preallocation: z.enum(['off', 'metadata']).optional(),
  }),
  z.strictObject({ driver: z.literal('vpc'), ...image, subformat, 'force-size': flag }),
  z.strictObject({
    driver: z.literal('vhdx'),
    ...image,
    subformat,
    'log-size': bytes,
    'block-size': bytes,
    'block-state-zero': flag,
  }),
  z.strictObject({
    driver: z.literal('vmdk'),
    ...image,
    extents: z.array(node).optional(),
    subformat: text,
    'backing-file': text,
    'adapter-type': text,
    hwversion: text,
    toolsversion: text,
    'zeroed-grain': flag,
  }),
]);

export type BlockdevCreateOptions = z.output<typeof createOptions>;
