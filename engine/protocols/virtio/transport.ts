import type { IoBuffer } from '../../aio/buffer.js';

/** Where a queue's parts are, as the device addresses them, and how the two sides signal. */
export interface QueuePlace {
  size: number;
  descriptors: number;
  available: number;
  used: number;
  kickFd: number;
  callFd: number;
}

export interface Offer {
  features: bigint;
  maxQueueSize: number;
  /** Where the shared memory is to start, as the device addresses it. */
  baseAddress: number;
}

/** A way to reach one virtio device. Its steps run once each, in this order, and `close` may follow any of them. */
export interface Transport {
  /** How much is shared: a buffer of `slotBytes` for each request in flight. */
  readonly slotCount: number;
  readonly slotBytes: number;
  connect(): Promise<Offer>;
  /** Resolves to the configuration space, of `Config.bytes`. */
  negotiate(features: bigint): Promise<Buffer>;
  /** `memory` maps all of `fd`, which is closed afterwards. */
  share(fd: number, memory: IoBuffer, baseAddress: number): Promise<void>;
  /** Starts queue 0, and the device. */
  start(queue: QueuePlace): Promise<void>;
  /** Never rejects. What it put in the `Holdings` is released afterwards. */
  close(): Promise<void> | void;
}
