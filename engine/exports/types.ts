import type { ExportOptions } from '../../config/schemas/export.js';
import type { ExportType, ServerFactory } from './export.js';

interface Halves {
  controller(): Promise<ExportType>;
  server(): Promise<ServerFactory>;
}

/** Each thread loads only the half that it runs. */
export const exportTypes: Record<ExportOptions['type'], Halves> = {
  fuse: {
    controller: async () => (await import('./fuse/controller.js')).fuseExport,
    server: async () => (await import('./fuse/server.js')).createFuseServer,
  },
  nbd: {
    controller: async () => (await import('./nbd/controller.js')).nbdExport,
    server: async () => (await import('./nbd/server.js')).createNbdServer,
  },
  'vhost-user-blk': {
    controller: async () => (await import('./vhost-user/controller.js')).vhostUserExport,
    server: async () => (await import('./vhost-user/server.js')).createVhostUserServer,
  },
  'vduse-blk': {
    controller: async () => (await import('./vduse/controller.js')).vduseBlkExport,
    server: async () => (await import('./vduse/server.js')).createVduseServer,
  },
  ublk: {
    controller: async () => (await import('./ublk/controller.js')).ublkExport,
    server: async () => (await import('./ublk/server.js')).createUblkServer,
  },
};
