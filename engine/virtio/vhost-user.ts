// The messages of the vhost-user protocol. Offsets are in bytes.

export const Header = { request: 0, flags: 4, size: 8, bytes: 12 } as const;
export const HeaderFlag = { version: 1, versionMask: 3, reply: 4, needsReply: 8 } as const;

/** From the front end, which owns the memory and the queues, to the back end. */
export const Request = {
  getFeatures: 1,
  setFeatures: 2,
  setOwner: 3,
  resetOwner: 4,
  setMemoryTable: 5,
  setRingSize: 8,
  setRingAddresses: 9,
  setRingBase: 10,
  getRingBase: 11,
  setRingKick: 12,
  setRingCall: 13,
  setRingError: 14,
  getProtocolFeatures: 15,
  setProtocolFeatures: 16,
  getQueueCount: 17,
  setRingEnable: 18,
  setBackendChannel: 21,
  getConfig: 24,
  setConfig: 25,
  getInflightFd: 31,
  setInflightFd: 32,
  resetDevice: 34,
  getMaxMemorySlots: 36,
  addMemoryRegion: 37,
  removeMemoryRegion: 38,
} as const;

/** From the back end, on the socket of `setBackendChannel`. */
export const BackendRequest = { configChanged: 2 } as const;

/** Among the virtio features: the peer has `ProtocolFeature`s, and rings start disabled. */
export const FEATURE_PROTOCOL = 1n << 30n;

export const ProtocolFeature = {
  multiQueue: 1n << 0n,
  replyAck: 1n << 3n,
  backendChannel: 1n << 5n,
  config: 1n << 9n,
  inflight: 1n << 12n,
  resetDevice: 1n << 13n,
  memorySlots: 1n << 15n,
} as const;

/** A ring's size, base or enabled state. */
export const RingState = { index: 0, value: 4, bytes: 8 } as const;

/** These addresses are the front end's own (`userAddress`), and those in descriptors the guest's. */
export const RingAddresses = {
  index: 0,
  flags: 4,
  descriptors: 8,
  used: 16,
  available: 24,
  log: 32,
  bytes: 40,
} as const;

/** The 64-bit payload that comes with a kick, call or error descriptor. */
export const RingFd = { indexMask: 0xff, none: 0x100 } as const;

export const Region = { guestAddress: 0, size: 8, userAddress: 16, fileOffset: 24, bytes: 32 } as const;
export const MemoryTable = { count: 0, regions: 8, maxRegions: 8 } as const;
/** The payload that adds or removes one region. */
export const SingleRegion = { region: 8, bytes: 40 } as const;

export const ConfigAccess = { offset: 0, size: 4, flags: 8, data: 12, maxDataBytes: 256 } as const;

export const InflightArea = { size: 0, fileOffset: 8, queueCount: 16, queueSize: 18, bytes: 24 } as const;
