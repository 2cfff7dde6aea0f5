// The exports that the host's own kernel shows as block devices.
import * as z from 'zod';
import { logicalBlockSize, vhostUserBlkFields } from './virtio.js';

export const vduseBlkFields = {
  name: z
    .string()
    .regex(/^(?!control$|\.\.?$)[^\0/!]+$/, 'must be a file name without "!", and not "control"')
    .refine((name) => Buffer.byteLength(name) < 256, 'must be shorter than 256 bytes')
    .describe('The name of the VDUSE device, which must be unique on the host'),
  'num-queues': z.int().min(1).max(256).default(1).describe('How many queues the driver may use'),
  'queue-size': z
    .int()
    .min(4)
    .max(1024)
    .refine((size) => (size & (size - 1)) === 0, 'must be a power of two')
    .default(256)
    .describe('The descriptors in each queue'),
  'logical-block-size': logicalBlockSize,
  serial: z.string().default('').describe("The disk's serial number, of which the first 20 bytes count"),
  'survive-kill': vhostUserBlkFields['survive-kill'],
};

export const ublkFields = {
  'device-id': z
    .int()
    .min(0)
    .max(2 ** 20 - 1)
    .optional()
    .describe('The N of /dev/ublkbN (default: the lowest that is free)'),
  'num-queues': z
    .int()
    .min(1)
    .max(256)
    .optional()
    .describe('How many queues, at most one per CPU (default: one per IOThread)'),
  'queue-depth': z.int().min(1).max(1024).default(64).describe('Requests in flight per queue'),
  'logical-block-size': logicalBlockSize.describe('The block size of the device, at most that of a page'),
  recovery: z
    .boolean()
    .default(false)
    .describe('Hold requests after a crash, until an export with the same id and device-id takes over'),
};
