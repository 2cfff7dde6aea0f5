// What the parts of the NBD server tell each other across threads.
//
// A `Front` on each thread of the pool runs handshakes, and the first also accepts. When a client has chosen an
// export, its connection goes to an `NbdExportServer`: the one on the same thread if there is one, else another's.
import type { Thread, Values } from '../../thread.js';

/** Where `ThreadPort.callHome` reaches a front or an export's server. */
export interface Place {
  threadIndex: number;
  address: number;
}

export const PeerCall = {
  /** To a front, with a descriptor. */
  greet: 0,
  /** To an export's server. Answered with the disk's size. */
  measure: 1,
  /** To an export's server, with a descriptor, 1 if it brings its seat, and the fields of `Terms`. */
  adopt: 2,
} as const;

export function callPeer({ port }: Thread, place: Place, operation: number, args: Values): Promise<Values> {
  return port.callHome(place.threadIndex, { nodeId: place.address, operation, args, buffer: undefined });
}

/** An export, as a handshake needs to know it. */
export interface Listing {
  name: string;
  description: string | undefined;
  writable: boolean;
  multiConn: boolean;
  contexts: string[];
  servers: Place[];
  /** One shared word: how many clients have chosen it. */
  clientCount: Int32Array;
  /** One shared word, which picks the server for a client that must change threads. */
  turn: Int32Array;
}

/** What a handshake agreed on. */
export interface Terms {
  mode: number;
  sizeBytes: number;
  /** See `isChosen`. */
  contextChoice: number;
}

export function createCounter(): Int32Array {
  return new Int32Array(new SharedArrayBuffer(Int32Array.BYTES_PER_ELEMENT));
}

/** The connections that the server may still take, shared by all threads. */
export interface Seats {
  free: Int32Array;
}

export function releaseSeat({ port }: Thread, seats: Seats): void {
  if (Atomics.add(seats.free, 0, 1) === 0) port.wakeAll();
}

/** The NBD server, as an export's controller sees it. */
export interface NbdDirectory {
  readonly seats: Seats;
  readonly takesOneClient: boolean;
  /** Refuses a name that is taken. */
  publish(listing: Listing): Promise<void>;
  withdraw(name: string): Promise<void>;
}
