// The kernel's ublk interface. Offsets are in bytes, except in the commands, where they count 32-bit words.

export const SECTOR_BYTES = 512;
/** Of one read or write. */
export const MAX_TRANSFER_BYTES = 1024 * 1024;

const READS = 2;
const READS_AND_WRITES = 3;

/** A command's number, and the direction that is part of it from Linux 6.4. */
export type Operation = readonly [number: number, direction: number];

export const ControlOperation = {
  getInfo: [0x02, READS],
  add: [0x04, READS_AND_WRITES],
  delete: [0x05, READS_AND_WRITES],
  start: [0x06, READS_AND_WRITES],
  stop: [0x07, READS_AND_WRITES],
  setParameters: [0x08, READS_AND_WRITES],
  getParameters: [0x09, READS],
  startRecovery: [0x10, READS_AND_WRITES],
  endRecovery: [0x11, READS_AND_WRITES],
  getFeatures: [0x13, READS],
  deleteWithoutWaiting: [0x14, READS],
  updateSize: [0x15, READS_AND_WRITES],
  quiesce: [0x16, READS_AND_WRITES],
} as const satisfies Record<string, Operation>;

export const IoOperation = {
  fetch: [0x20, READS_AND_WRITES],
  commitAndFetch: [0x21, READS_AND_WRITES],
} as const satisfies Record<string, Operation>;

/** Newer kernels number commands as ioctls are, and older ones know only the bare number. */
export function encodeOperation([number, direction]: Operation, words: number, asIoctl: boolean): number {
  return asIoctl
    ? ((direction << 30) | ((4 * words) << 16) | ('u'.charCodeAt(0) << 8) | number) >>> 0
    : number;
}

/** `struct ublksrv_ctrl_cmd`. */
export const ControlCommand = { deviceId: 0, queueAndLength: 1, address: 2, value: 4, words: 8 } as const;
export const NO_QUEUE = 0xffff;
export const ANY_DEVICE_ID = -1;

/** `struct ublksrv_io_cmd`. */
export const IoCommand = { queueAndTag: 0, result: 1, address: 2, words: 4 } as const;

/** `struct ublksrv_ctrl_dev_info`. `maker` and `owner` share a field that the kernel keeps for the server. */
export const Info = {
  queueCount: 0,
  depth: 2,
  state: 4,
  maxTransferBytes: 8,
  deviceId: 12,
  pid: 16,
  flags: 24,
  maker: 32,
  owner: 36,
  bytes: 64,
} as const;
export const DeviceState = { dead: 0, live: 1, quiesced: 2 } as const;
export const DeviceFlag = {
  recovery: 1 << 3,
  reissue: 1 << 4,
  updateSize: 1 << 10,
  quiesce: 1 << 12,
} as const;

/** `struct ublk_params`, with its basic and discard parts. */
export const Parameters = {
  length: 0,
  types: 4,
  attributes: 8,
  logicalBlockShift: 12,
  physicalBlockShift: 13,
  optimalIoShift: 14,
  minimalIoShift: 15,
  maxSectors: 16,
  sectorCount: 24,
  discardGranularity: 44,
  maxDiscardSectors: 48,
  maxZeroSectors: 52,
  maxDiscardRanges: 56,
  bytes: 64,
} as const;
export const ParameterType = { basic: 1, discard: 2 } as const;
export const Attribute = { readOnly: 1, volatileCache: 4, forceUnitAccess: 8 } as const;

/** `struct ublksrv_io_desc`. Each queue has a table of them, by tag, with room for `MAX_DEPTH`. */
export const Descriptor = { typeAndFlags: 0, sectorCount: 4, sector: 8, bytes: 24 } as const;
export const MAX_DEPTH = 4096;
export const RequestType = { read: 0, write: 1, flush: 2, discard: 3, writeZeroes: 5, mask: 0xff } as const;
export const RequestFlag = { forceUnitAccess: 1 << 13, noUnmap: 1 << 15 } as const;
