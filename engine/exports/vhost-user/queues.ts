import { closeSync } from 'node:fs';
import type { Mapping } from '../../aio/mapping.js';
import type { Remote } from '../export.js';
import { badMessage } from './channel.js';
import { inflightBytes } from './inflight.js';
import type { RegionRecord } from './memory.js';
import { unmapRegions } from './regions.js';
import type { QueueRecord, RingPlaces, VhostUserServer } from './server.js';

export type QueueFd = 'kickFd' | 'callFd' | 'errorFd';

/** What the front end has said about one queue. */
export class QueueState {
  size = 0;
  places: RingPlaces | undefined;
  nextAvailable = 0;
  /** Some front ends never enable a queue, although the protocol tells them to. */
  isEnabled = true;
  /** With this, the queue is started. */
  kickFd: number | undefined;
  callFd: number | undefined;
  errorFd: number | undefined;
  /** Its thread may be using all of the above. */
  isRunning = false;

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
 * anything that it uses changes. One change runs at a time.
 */
export class Queues {
  features = 0n;
  regions: readonly RegionRecord[] = [];
  inflight: InflightArea | undefined;
  private states: QueueState[] = [];

  constructor(
    private readonly servers: readonly Remote<VhostUserServer>[],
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

  /** Stops the queues and forgets them, and leaves the memory. */
  async reset(): Promise<void> {
    await Promise.all(this.states.map((state) => this.stop(state)));
    this.forget();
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
    this.states = Array.from({ length: this.count }, (_, index) => new QueueState(index));
  }

  private async whileStopped(states: QueueState[], apply: () => unknown): Promise<void> {
    await Promise.all(states.map((state) => this.stop(state)));
    try {
      apply();
    } finally {
      await Promise.all(states.map((state) => this.start(state)));
    }
  }

  private serverOf({ index }: QueueState): Remote<VhostUserServer> {
    return this.servers[index % this.servers.length]!;
  }

  private async stop(state: QueueState): Promise<void> {
    if (!state.isRunning) return;
    state.nextAvailable = (await this.serverOf(state).call('stopQueue', state.index)) ?? state.nextAvailable;
    state.isRunning = false;
  }

  private async start(state: QueueState): Promise<void> {
    const { index, size, places, nextAvailable, kickFd, callFd, errorFd } = state;
    const { features, regions } = this;
    if (!state.isEnabled || kickFd === undefined || places === undefined || regions.length === 0) return;
    state.isRunning = true;
    const inflight = this.inflightOf(state);
    const record = {
      index,
      size,
      places,
      nextAvailable,
      features,
      regions,
      kickFd,
      callFd,
      errorFd,
      inflight,
    };
    await this.serverOf(state).call('startQueue', record);
  }

  private inflightOf({ index, size }: QueueState): QueueRecord['inflight'] {
    const { inflight } = this;
    if (inflight === undefined || index >= inflight.queueCount || size > inflight.queueSize) return undefined;
    return { mapping: inflight.mapping.record, offset: index * inflightBytes(inflight.queueSize) };
  }
}
