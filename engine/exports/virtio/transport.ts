// What a transport, such as vhost-user or VDUSE, gives to the virtio-blk core.
import type { IoBuffer } from '../../aio/buffer.js';

/** The guest's memory, as one thread sees it. What it hands out stays mapped until the queue has stopped. */
export interface GuestMemory {
  /**
   * The bytes from `address`: all `length` of them, or as many as lie in one piece, which is at least one.
   * Undefined if there are none, or if `deviceWrites` and they are read-only. Never throws.
   * `length` is between 1 and `MAX_FOREIGN_BYTES`; `address` is whatever the guest wrote, and inexact above 2^53.
   */
  find(address: number, length: number, deviceWrites: boolean): IoBuffer | undefined;
  /** See `Mapping.isDamaged`. It is asked for every request. */
  readonly isDamaged: boolean;
  /** The kernel cannot pin it, as direct I/O must, so all data goes through a buffer of the daemon's. */
  readonly needsCopy?: boolean;
}

/** A record of the requests in flight that outlives the device. `head` is a request's first descriptor. */
export interface InflightLog {
  /** Given the used ring's index, returns what an earlier device took and did not finish, oldest first. */
  recover(usedIndex: number): number[];
  taken(head: number): void;
  /** Its used entry is written, and the next `published` covers it. */
  finished(head: number): void;
  published(usedIndex: number): void;
}

export interface QueueSetup {
  /** A power of two, up to `MAX_QUEUE_SIZE`. */
  size: number;
  /** Each is as long as `ringBytes(size)` says, and `used` is writable. The core checks their alignment. */
  rings: { descriptors: IoBuffer; available: IoBuffer; used: IoBuffer };
  /** The index in the available ring to go on from. With `inflight`, that decides instead. */
  nextAvailable: number;
  /** Those that the driver accepted. */
  features: bigint;
  memory: GuestMemory;
  /** An eventfd that the driver signals. It stays the caller's, to close once the queue has stopped. */
  kickFd: number;
  inflight?: InflightLog | undefined;
  /** Tells the driver of new used entries. It is called once for a batch, and must not throw. */
  interrupt(): void;
  /** The driver broke the queue, which takes no more requests. It must still be stopped. */
  onBroken(reason: string): void;
}
