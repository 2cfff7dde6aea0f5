import { closeSync } from 'node:fs';
import { Doorbell, DOORBELL_BYTES } from '../engine/aio/doorbell.js';
import { THREAD_INDEX_LIMIT } from '../engine/thread.js';

export const SUPERVISOR_INDEX = 0;
export const MAX_IOTHREADS = THREAD_INDEX_LIMIT - 1;

/** The doorbell of every thread of one engine, by index. */
export class Doorbells {
  private readonly bells: Doorbell[];

  constructor(readonly memory = new SharedArrayBuffer((MAX_IOTHREADS + 1) * DOORBELL_BYTES)) {
    this.bells = Array.from({ length: MAX_IOTHREADS + 1 }, (_, index) => new Doorbell(memory, index));
  }

  at(index: number): Doorbell {
    return this.bells[index]!;
  }

  ringIoThreads(): void {
    // Indexes are handed out from the bottom, and a doorbell stays installed for the next thread in its place.
    for (let index = SUPERVISOR_INDEX + 1; index <= MAX_IOTHREADS && this.at(index).eventFd !== 0; index++) {
      this.at(index).ring();
    }
  }

  /** For the supervisor, once every IOThread has ended. */
  close(): void {
    for (const { eventFd } of this.bells) if (eventFd !== 0) closeSync(eventFd);
  }
}
