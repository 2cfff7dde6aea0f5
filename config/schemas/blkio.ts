// The drivers that QEMU builds on libblkio.
import * as z from 'zod';
import { filePath } from './values.js';

const seconds = z.int().max(86_400);

const patience = {
  timeout: seconds
    .min(1)
    .optional()
    .describe('Seconds for which the device may answer nothing (default: 60)'),
  'reconnect-delay': seconds
    .min(0)
    .optional()
    .describe('Seconds for which requests wait for a lost device before they fail (default: 0)'),
};

export const ioUringDriverFields = { filename: filePath.describe('The file or block device to open') };

export const vhostUserDriverFields = { path: filePath.describe("The server's unix socket"), ...patience };

export const vhostVdpaDriverFields = {
  path: filePath.describe('The character device, such as /dev/vhost-vdpa-0, or /dev/fdset/N'),
  ...patience,
};
