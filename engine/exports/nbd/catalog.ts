// What the parts of the NBD server tell each other across threads.
//
// A `Front` on each thread of the pool runs handshakes, and the first also accepts. When a client has chosen an
// export, its connection goes to an `NbdExportServer`: each in turn, or with TLS the one on the same thread.
import { closeSync } from 'node:fs';
import { CallInDoubt, type Thread, THREAD_INDEX_LIMIT, type Values } from '../../thread.js';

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
  /** The clients that have chosen it. */
  clients: Tally;
  /** The server for a lone client. Many drivers do all their work on its thread. */
  homePosition: number;
  /** One shared word, which picks the server for the next client. */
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

/**
 * A shared count with a word for each thread, so that the part of one that dies can be struck out. What moves to
 * another thread is counted there before it is taken off here.
 */
export type Tally = Int32Array;

export function createTally(): Tally {
  return new Int32Array(new SharedArrayBuffer(THREAD_INDEX_LIMIT * Int32Array.BYTES_PER_ELEMENT));
}

export function addToTally({ port }: Thread, tally: Tally, change: 1 | -1): void {
  Atomics.add(tally, port.index, change);
}

export function totalOf(tally: Tally): number {
  return tally.reduce((total, _, index) => total + Atomics.load(tally, index), 0);
}

/** For a client that is already counted in `clients`. */
export function nextServer({ servers, clients, homePosition, turn }: Listing): Place {
  if (totalOf(clients) <= 1) Atomics.store(turn, 0, homePosition);
  return servers[(Atomics.add(turn, 0, 1) >>> 0) % servers.length]!;
}

/** The server's connections, on all threads. */
export interface Seats {
  /** May be Infinity. */
  limit: number;
  taken: Tally;
}

export function releaseSeat(thread: Thread, { limit, taken }: Seats): void {
  addToTally(thread, taken, -1);
  if (limit !== Infinity) thread.port.wakeAll();
}

/** Hands a descriptor, the first argument, to another thread. It is no longer the caller's, even if this fails. */
export async function passDescriptor(
  thread: Thread,
  place: Place,
  operation: number,
  args: Values,
): Promise<void> {
  try {
    await callPeer(thread, place, operation, args);
  } catch (error) {
    // A thread's connections close with it, and the number may already be another file's.
    if (!(error instanceof CallInDoubt)) closeSync(args[0]!);
    throw error;
  }
}

/** The NBD server, as an export's controller sees it. */
export interface NbdDirectory {
  readonly seats: Seats;
  readonly takesOneClient: boolean;
  /** Refuses a name that is taken. */
  publish(listing: Listing): Promise<void>;
  /** Replaces the listing of that name. */
  update(listing: Listing): Promise<void>;
  withdraw(name: string): Promise<void>;
}
