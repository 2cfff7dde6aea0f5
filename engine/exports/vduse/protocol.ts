// The kernel's VDUSE interface, version 0. Offsets are in bytes.

export const NAME_BYTES = 256;
export const BLOCK_DEVICE_ID = 2;
export const STATUS_DRIVER_OK = 4;

/** `struct vduse_dev_config`. The configuration space follows it. */
export const Creation = {
  name: 0,
  deviceId: 260,
  features: 264,
  queueCount: 272,
  ringAlignment: 276,
  configLength: 332,
  bytes: 336,
} as const;

/** `struct vduse_iotlb_entry`. */
export const RegionEntry = { offset: 0, start: 8, last: 16, access: 24, bytes: 32 } as const;
export const ACCESS_WRITE = 2;

/** `struct vduse_config_data`. The new bytes follow it. */
export const ConfigUpdate = { offset: 0, length: 4, bytes: 8 } as const;

/** `struct vduse_vq_config`. */
export const QueueLimit = { index: 0, maxSize: 4, bytes: 32 } as const;

/** `struct vduse_vq_info`. */
export const QueueInfo = {
  index: 0,
  size: 4,
  descriptors: 8,
  available: 16,
  used: 24,
  nextAvailable: 32,
  ready: 40,
  bytes: 48,
} as const;

/** `struct vduse_dev_request` and `struct vduse_dev_response`. */
export const Message = { type: 0, id: 4, queue: 24, status: 24, bytes: 152 } as const;
export const Reply = { id: 0, result: 4, queue: 24, nextAvailable: 28, bytes: 152 } as const;
export const MessageType = { getQueueState: 0, setStatus: 1, updateMemory: 2 } as const;
export const Result = { ok: 0, failed: 1 } as const;

const Direction = { none: 0, toKernel: 1, fromKernel: 2, both: 3 } as const;

function ioctl(number: number, direction: keyof typeof Direction, bytes: number): number {
  return ((Direction[direction] << 30) | (bytes << 16) | (0x81 << 8) | number) >>> 0;
}

export const Ioctl = {
  setVersion: ioctl(0x01, 'toKernel', 8),
  create: ioctl(0x02, 'toKernel', Creation.bytes),
  destroy: ioctl(0x03, 'toKernel', NAME_BYTES),
  findRegion: ioctl(0x10, 'both', RegionEntry.bytes),
  getFeatures: ioctl(0x11, 'fromKernel', 8),
  updateConfig: ioctl(0x12, 'toKernel', ConfigUpdate.bytes),
  announceConfig: ioctl(0x13, 'none', 0),
  limitQueue: ioctl(0x14, 'toKernel', QueueLimit.bytes),
  getQueue: ioctl(0x15, 'both', QueueInfo.bytes),
  setKickFd: ioctl(0x16, 'toKernel', 8),
  interrupt: ioctl(0x17, 'toKernel', 4),
} as const;
