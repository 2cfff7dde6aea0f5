import type { DriverName } from '../../config/schemas/blockdev.js';
import type { DriverDefinition } from './driver.js';

/** Only a job makes a node of one of these. */
type JobFilterName = 'commit_top' | 'mirror_top' | 'stream_top';

// Loaded on first use, so that a driver costs nothing until an image needs it.
const drivers: Record<DriverName | JobFilterName, () => Promise<DriverDefinition>> = {
  blkdebug: async () => (await import('../filters/blkdebug/driver.js')).blkdebug,
  bochs: async () => (await import('../formats/bochs.js')).bochs,
  cloop: async () => (await import('../formats/cloop.js')).cloop,
  commit_top: async () => (await import('../jobs/mirror.js')).commitTop,
  compress: async () => (await import('../filters/compress.js')).compress,
  'copy-before-write': async () => (await import('../filters/copy-before-write/driver.js')).copyBeforeWrite,
  'copy-on-read': async () => (await import('../filters/copy-on-read.js')).copyOnRead,
  dmg: async () => (await import('../formats/dmg/driver.js')).dmg,
  file: async () => (await import('../protocols/file/open.js')).file,
  gluster: async () => (await import('../protocols/cluster/gluster.js')).gluster,
  host_device: async () => (await import('../protocols/file/open.js')).file,
  http: async () => (await import('../protocols/http/open.js')).http,
  https: async () => (await import('../protocols/http/open.js')).http,
  iscsi: async () => (await import('../protocols/cluster/iscsi.js')).iscsi,
  io_uring: async () => (await import('../protocols/file/io-uring.js')).ioUring,
  luks: async () => (await import('../formats/luks.js')).luks,
  mirror_top: async () => (await import('../jobs/mirror.js')).mirrorTop,
  nbd: async () => (await import('../protocols/nbd/open.js')).nbd,
  'null-co': async () => (await import('../protocols/null.js')).nullCo,
  partition: async () => (await import('../formats/partition/driver.js')).partition,
  ova: async () => (await import('../formats/ova/open.js')).ova,
  parallels: async () => (await import('../formats/parallels.js')).parallels,
  qcow: async () => (await import('../formats/qcow.js')).qcow,
  qcow2: async () => (await import('../formats/qcow2/open.js')).qcow2,
  qed: async () => (await import('../formats/qed.js')).qed,
  raw: async () => (await import('../formats/raw.js')).raw,
  rbd: async () => (await import('../protocols/cluster/rbd.js')).rbd,
  'snapshot-access': async () =>
    (await import('../filters/copy-before-write/snapshot-access.js')).snapshotAccess,
  ssh: async () => (await import('../protocols/ssh/open.js')).ssh,
  stream_top: async () => (await import('../jobs/stream.js')).streamTop,
  throttle: async () => (await import('../filters/throttle/driver.js')).throttle,
  'virtio-blk-vhost-user': async () => (await import('../protocols/virtio/open.js')).virtioBlk,
  'virtio-blk-vhost-vdpa': async () => (await import('../protocols/virtio/open.js')).virtioBlk,
  vmdk: async () => (await import('../formats/vmdk/open.js')).vmdk,
  vvfat: async () => (await import('../formats/vvfat/open.js')).vvfat,
  vdi: async () => (await import('../formats/vdi/open.js')).vdi,
  vhdx: async () => (await import('../formats/vhdx/open.js')).vhdx,
  vpc: async () => (await import('../formats/vpc/open.js')).vpc,
};

export function loadDriver(name: DriverName): Promise<DriverDefinition> {
  return drivers[name]();
}
