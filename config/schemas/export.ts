import * as z from 'zod';
import { ublkFields, vduseBlkFields } from './host-devices.js';
import { nbdExportFields } from './nbd.js';
import { filePath, identifier, nodeReference, onOffAuto } from './values.js';
import { vhostUserBlkFields } from './virtio.js';

const iothreadReference = z.string().meta({ refers: 'iothread' });

const common = {
  id: identifier.meta({ defines: ['export'] }).describe('The name of the export'),
  'node-name': nodeReference.describe('The node to export'),
  writable: z.boolean().default(false).describe('Let clients write'),
  writethrough: z.boolean().default(false).describe('Flush every write before it is acknowledged'),
  iothread: z
    .union([iothreadReference, z.array(iothreadReference).min(1)])
    .optional()
    .describe('The IOThread, or list of them, that serves it (default: the shared pool)'),
  'allow-inactive': z
    .boolean()
    .optional()
    .describe('Let the node be inactive; writes then fail (default: off)'),
  'fixed-iothread': z.boolean().optional().describe('Always holds: an export never leaves its IOThreads'),
};

export const fuseExportOptions = z.strictObject({
  type: z.literal('fuse'),
  ...common,
  mountpoint: filePath
    .meta({ defines: ['mountpoint'] })
    .describe('The regular file to mount on, which may be the image itself'),
  growable: z.boolean().default(false).describe('Let writes past the end grow the disk'),
  'allow-other': onOffAuto.default('auto').describe('Let other users reach the mount'),
  'io-uring': onOffAuto.default('auto').describe('Use FUSE-over-io_uring'),
  passthrough: z
    .boolean()
    .optional()
    .describe('Let the kernel read and write a plain raw file itself (default: off)'),
  'queue-depth': z
    .int()
    .min(1)
    .max(1024)
    .optional()
    .describe('Requests in flight per queue (default: 64, less on hosts with over 4 CPUs)'),
});

export const nbdExportOptions = z.strictObject({ type: z.literal('nbd'), ...common, ...nbdExportFields });

export const vhostUserBlkExportOptions = z.strictObject({
  type: z.literal('vhost-user-blk'),
  ...common,
  ...vhostUserBlkFields,
});

export const vduseBlkExportOptions = z.strictObject({
  type: z.literal('vduse-blk'),
  ...common,
  ...vduseBlkFields,
});

export const ublkExportOptions = z.strictObject({ type: z.literal('ublk'), ...common, ...ublkFields });

export const exportOptions = z.discriminatedUnion('type', [
  fuseExportOptions,
  nbdExportOptions,
  vhostUserBlkExportOptions,
  vduseBlkExportOptions,
  ublkExportOptions,
]);

export type FuseExportOptions = z.infer<typeof fuseExportOptions>;
export type NbdExportOptions = z.infer<typeof nbdExportOptions>;
export type VhostUserBlkExportOptions = z.infer<typeof vhostUserBlkExportOptions>;
export type VduseBlkExportOptions = z.infer<typeof vduseBlkExportOptions>;
export type UblkExportOptions = z.infer<typeof ublkExportOptions>;
export type ExportOptions = z.infer<typeof exportOptions>;
