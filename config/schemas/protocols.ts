// The nodes that reach storage themselves, and so have no child.
import * as z from 'zod';
import { ioUringDriverFields, vhostUserDriverFields, vhostVdpaDriverFields } from './blkio.js';
import { glusterDriverFields, iscsiDriverFields, rbdDriverFields } from './cluster.js';
import { nbdDriverFields } from './nbd.js';
import { common } from './node.js';
import { httpDriverFields, httpsDriverFields, sshDriverFields } from './remote.js';
import { byteSize, filePath } from './values.js';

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

const hostDeviceOptions = z.strictObject({ driver: z.literal('host_device'), ...hostFile });

const nbdOptions = z.strictObject({ driver: z.literal('nbd'), ...common, ...nbdDriverFields });

const httpOptions = z.strictObject({ driver: z.literal('http'), ...common, ...httpDriverFields });

const httpsOptions = z.strictObject({ driver: z.literal('https'), ...common, ...httpsDriverFields });

const iscsiOptions = z.strictObject({ driver: z.literal('iscsi'), ...common, ...iscsiDriverFields });
const glusterOptions = z.strictObject({
  driver: z.literal('gluster'),
  ...common,
  ...glusterDriverFields,
});
const rbdOptions = z.strictObject({ driver: z.literal('rbd'), ...common, ...rbdDriverFields });
const sshOptions = z.strictObject({ driver: z.literal('ssh'), ...common, ...sshDriverFields });

const ioUringOptions = z.strictObject({
  driver: z.literal('io_uring'),
  ...common,
  ...ioUringDriverFields,
});

const vhostUserOptions = z.strictObject({
  driver: z.literal('virtio-blk-vhost-user'),
  ...common,
  ...vhostUserDriverFields,
});

const vhostVdpaOptions = z
  .strictObject({ driver: z.literal('virtio-blk-vhost-vdpa'), ...common, ...vhostVdpaDriverFields })
  .meta({ features: ['fdset'] });

const nullOptions = z.strictObject({
  driver: z.literal('null-co'),
  ...common,
  size: byteSize.optional().describe('The size of the disk (default: 1G)'),
  'latency-ns': z.int().min(0).max(60e9).optional().describe('Delay each request (default: 0)'),
  'read-zeroes': z.boolean().optional().describe('Report the disk as zeroes in block status (default: off)'),
});

export const protocols = [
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
] as const;
