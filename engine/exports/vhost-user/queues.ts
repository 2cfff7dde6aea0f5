import { closeSync } from 'node:fs';
import { createMemoryFd, Mapping } from '../../aio/mapping.js';
import { Mutex } from '../../concurrency.js';
import { MAX_QUEUE_SIZE } from '../virtio/config.js';
import { badMessage } from '../../virtio/channel.js';
import { inflightBytes } from './inflight.js';
import type { RegionRecord } from './memory.js';
import type { Post, Server } from './post.js';
import { unmapRegions } from './regions.js';
import type { QueueRecord, RingPlaces } from './server.js';
import type { QueueFd } from './signals.js';

/** What the front end has said about one queue. */
export class QueueState {
  size = 0;
  places: RingPlaces | undefined;
  /** Only for reporting: a queue starts after its last used entry and the requests in flight. */
  nextAvailable = 0;
  /** Some front ends never enable a queue, although the protocol tells them to. */
  isEnabled = true;
  /** With this, the queue is started. */
  kickFd: number | undefined;
  callFd: number | undefined;
  errorFd: number | undefined;
  /** Set while it runs, and its thread may be using all of the above. */
  record: QueueRecord | undefined;
  /** The `Post.generation` that was given the record. */
  generation: number | undefined;

  constructor(readonly index: number) {}

  setFd(role: QueueFd, fd: number | undefined): void {
    const previous = this[role];
    this[role] = fd;
    if (previous !== undefined) closeSync(previous);
  }
}

export interface InflightArea {
  mapping: Mapping;
  queueCount: number;
  queueSize: number;
}

/**
 * One front end's queues, and the memory that they use. A queue is stopped, and its requests have finished, before
 * anything that it uses changes.
 */
export class Queues {
  features = 0n;
  regions: readonly RegionRecord[] = [];
  /** The front end's record of requests in flight, which outlives this process. */
  inflight: InflightArea | undefined;
  /** Where there is none, this one at least outlives a thread. */
  private ownInflight: InflightArea | undefined;
  private states: QueueState[] = [];
  private readonly changing = new Mutex();

  constructor(
    private readonly posts: readonly Post[],
    private readonly count: number,
  ) {
    this.forget();
  }

  /** Changes one queue, which then runs if it can. */
  async change(index: number, apply: (state: QueueState) => void): Promise<void> {
    const state = this.states[index];
    if (state === undefined) {
      throw badMessage(`there is no queue ${index}. Raise the export's num-queues, which is ${this.count}`);
    }
    await this.whileStopped([state], () => {
      apply(state);
    });
  }

  /** Stops a queue until it gets a new kick descriptor, by when it may be another ring. Resolves to its next index. */
  async retire(index: number): Promise<number> {
    await this.change(index, (state) => {
      state.setFd('kickFd', undefined);
      const bytes = inflightBytes(MAX_QUEUE_SIZE);
      this.ownInflight?.mapping.slice(index * bytes, bytes).zero();
    });
    return this.states[index]!.nextAvailable;
  }

  async setFeatures(features: bigint): Promise<void> {
    if (features !== this.features) await this.whileStopped(this.states, () => (this.features = features));
  }

  /** Unmaps the regions that are left out. */
  setRegions(regions: readonly RegionRecord[]): Promise<void> {
    return this.whileStopped(this.states, () => {
      unmapRegions(this.regions.filter((region) => !regions.includes(region)));
      this.regions = regions;
    });
  }

  setInflight(area: InflightArea | undefined): Promise<void> {
    return this.whileStopped(this.states, () => {
      this.inflight?.mapping.unmap();
      this.inflight = area;
    });
  }

  /** Starts again the queues whose thread has died. They go on with the requests that it had taken. */
  revive(): Promise<void> {
    return this.changing.run(async () => {
      await Promise.all(this.states.map((state) => this.withRunning(state, () => undefined)));
    });
  }

  /** Stops the queues and forgets them, and leaves the memory. */
  async reset(): Promise<void> {
    await this.changing.run(async () => {
      await Promise.all(this.states.map((state) => this.stop(state)));
      this.forget();
    });
    await this.setInflight(undefined);
  }

  async close(): Promise<void> {
    await this.reset();
    await this.setRegions([]);
  }

  private forget(): void {
    for (const state of this.states) {
      for (const role of ['kickFd', 'callFd', 'errorFd'] as const) state.setFd(role, undefined);
    }
    this.ownInflight?.mapping.unmap();
    this.ownInflight = undefined;
    this.states = Array.from({ length: this.count }, (_, index) => new QueueState(index));
  }

  private whileStopped(states: QueueState[], apply: () => unknown): Promise<void> {
    return this.changing.run(async () => {
      await Promise.all(states.map((state) => this.stop(state)));
      try {
        apply();
      } finally {
        for (const state of states) state.record = this.recordOf(state);
        await Promise.all(states.map((state) => this.withRunning(state, () => undefined)));
      }
    });
  }

  private async stop(state: QueueState): Promise<void> {
    const nextAvailable = await this.withRunning(state, (server) => server.call('stopQueue', state.index));
    state.nextAvailable = nextAvailable ?? state.nextAvailable;
    state.record = state.generation = undefined;
  }

  /** If the queue should run, sees to it that its thread's present server has it, and then calls `action`. */
  private async withRunning<T>(
    state: QueueState,
    action: (server: Server) => Promise<T> | undefined,
  ): Promise<T | undefined> {
    const { record } = state;
    if (record === undefined) return undefined;
    const post = this.posts[state.index % this.posts.length]!;
    return post.persist(async (server) => {
      if (state.generation !== post.generation) {
        state.generation = post.generation;
        await server.call('startQueue', record);
      }
      return action(server);
    });
  }

  /** Undefined if the queue cannot run yet. */
  private recordOf(state: QueueState): QueueRecord | undefined {
    const { index, size, places, kickFd, callFd, errorFd } = state;
    const { features, regions, inflight } = this;
    if (!state.isEnabled || kickFd === undefined || places === undefined || regions.length === 0) return;
    const isShared = inflight !== undefined && index < inflight.queueCount && size <= inflight.queueSize;
    const { mapping, queueSize } = isShared ? inflight : (this.ownInflight ??= createInflight(this.count));
    const log = { mapping: mapping.record, offset: index * inflightBytes(queueSize) };
    return { index, size, places, features, regions, kickFd, callFd, errorFd, inflight: log };
  }
}

function createInflight(queueCount: number): InflightArea {
  const bytes = queueCount * inflightBytes(MAX_QUEUE_SIZE);
  const fd = createMemoryFd(bytes);
  try {
    return { mapping: Mapping.open(fd, 0, bytes), queueCount, queueSize: MAX_QUEUE_SIZE };
  } finally {
    closeSync(fd);
  }
}
