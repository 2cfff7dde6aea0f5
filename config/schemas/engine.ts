import * as z from 'zod';
import { blockdevOptions, partitionOptions } from './blockdev.js';
import { fileOptions } from './protocols.js';
import { chardevOptions, monitorOptions } from './chardev.js';
import {
  fuseExportOptions,
  nbdExportOptions,
  ublkExportOptions,
  vduseBlkExportOptions,
  vhostUserBlkExportOptions,
} from './export.js';
import { nbdServerOptions } from './nbd.js';
import { monitoringShape } from './monitoring.js';
import { objectOptions, secretReference } from './object.js';
import { filePath, nodeReference } from './values.js';

/** In a configuration, an export names either a node or an image, which stands for a blockdev. */
const source = {
  'node-name': nodeReference.optional().describe('The node to export'),
  image: filePath.optional().describe('An image file or URI to export, in place of node-name'),
  format: z
    .enum([
      'raw',
      'qcow2',
      'luks',
      'bochs',
      'cloop',
      'dmg',
      'vmdk',
      'ova',
      'qed',
      'qcow',
      'parallels',
      'vvfat',
    ])
    .optional()
    .describe('The format of the image (default: detected)'),
  'key-secret': secretReference.optional().describe('The passphrase of the image, and of those beneath it'),
  partition: partitionOptions.shape.partition.optional().describe('Export only this partition of the disk'),
  'sector-size': partitionOptions.shape['sector-size'],
  cache: fileOptions.shape.cache,
  'force-share': fileOptions.shape['force-share'],
  snapshot: z
    .boolean()
    .optional()
    .describe('Accept writes, and keep them in a temporary overlay (default: off)'),
};

export const configuredExport = z.discriminatedUnion('type', [
  fuseExportOptions.extend(source),
  nbdExportOptions.extend(source),
  vhostUserBlkExportOptions.extend(source),
  vduseBlkExportOptions.extend(source),
  ublkExportOptions.extend(source),
]);

/** What the start builds, in its usual order. */
export const SECTIONS = ['objects', 'blockdevs', 'nbd-server', 'exports', 'chardevs', 'monitors'] as const;
export type Section = (typeof SECTIONS)[number];

export const engineConfig = z.strictObject({
  iothreads: z
    .int()
    .min(1)
    .max(64)
    .optional()
    .describe('The size of the shared pool of IOThreads (default: one per usable CPU, at most 4)'),
  'allow-remote-backing': z
    .boolean()
    .optional()
    .describe('Open a URI that an image names as its backing file (default: off)'),
  objects: z.array(objectOptions).default([]).describe('Objects, as object-add takes them'),
  blockdevs: z.array(blockdevOptions).default([]).describe('Block nodes, as blockdev-add takes them'),
  'nbd-server': nbdServerOptions.optional(),
  exports: z.array(configuredExport).default([]).describe('Exports, as block-export-add takes them'),
  ...monitoringShape,
  monitor: filePath.optional().describe('A unix socket that serves QMP, to up to 16 clients at once'),
  chardevs: z.array(chardevOptions).optional().describe('Chardevs, as --chardev takes them'),
  monitors: z.array(monitorOptions).optional().describe('Monitors, as --monitor takes them'),
  order: z
    .array(z.enum(SECTIONS))
    .optional()
    .describe('Names of sections, each of which starts its next entry; the rest follow in the usual order'),
  pidfile: filePath.optional().describe('A file that holds the process id once every export serves'),
});

/** A configuration as a program writes it. */
export type EngineConfig = z.input<typeof engineConfig>;
/** A checked configuration, with its defaults filled in and its paths absolute. */
export type ResolvedConfig = z.infer<typeof engineConfig>;
export type ConfiguredExport = z.infer<typeof configuredExport>;
