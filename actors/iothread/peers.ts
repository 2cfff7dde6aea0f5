import { setTimeout as sleep } from 'node:timers/promises';
import { EngineError } from '../../config/errors.js';
import { promptCollection } from '../../engine/aio/collect.js';
import type { HomeCall, Values } from '../../engine/thread.js';
import type { PeerLink } from './peer-link.js';

const POLL_MS = 1;

/** An IOThread's links to the others, by their index. */
export class Peers {
  private readonly links = new Map<number, PeerLink>();
  /** Links to threads that have died, for as long as calls of theirs may be running here. */
  private orphaned: PeerLink[] = [];

  connect(index: number, link: PeerLink): void {
    this.links.get(index)?.close(new EngineError('ENOTCONN', 'The IOThread has stopped.'));
    this.links.set(index, link);
  }

  call(index: number, call: HomeCall): Promise<Values> {
    return this.links.get(index)?.call(call) ?? Promise.reject(death());
  }

  bury(index: number): void {
    const link = this.links.get(index);
    if (link === undefined) return;
    this.links.delete(index);
    link.closeAfterDeath(death());
    this.orphaned.push(link);
  }

  /** Nobody else waits for a dead thread's calls, and one may be a write. */
  async awaitOrphanedCalls(nodeIds: readonly number[]): Promise<void> {
    while (this.orphaned.some((link) => link.isServing(nodeIds))) await sleep(POLL_MS);
    const { length } = this.orphaned;
    this.orphaned = this.orphaned.filter((link) => link.isServing());
    // A link keeps the dead thread's buffers until it is collected.
    if (this.orphaned.length < length) promptCollection();
  }
}

function death(): EngineError {
  return new EngineError('EIO', 'An IOThread that the request needs has died.');
}
