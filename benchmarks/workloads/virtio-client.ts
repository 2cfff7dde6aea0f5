// A program of its own, which loads a vhost-user-blk server. It takes a `Job` as JSON, and prints an `FioResult`.
// It uses the engine's client queue and leaves the data in the shared buffers, to take little CPU from the server.
import { randomFillSync } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { Doorbell } from '../../engine/aio/doorbell.js';
import { EventLoop } from '../../engine/aio/event-loop.js';
import { DEFAULT_POLLING } from '../../engine/aio/poll-budget.js';
import { type Device, startDevice } from '../../engine/protocols/virtio/device.js';
import { Holdings } from '../../engine/protocols/virtio/holdings.js';
import { DriverQueue, type QueueListener } from '../../engine/protocols/virtio/queue.js';
import { VhostUserTransport } from '../../engine/protocols/virtio/vhost-user.js';
import { RequestStatus, RequestType } from '../../engine/virtio/layout.js';
import type { FioResult } from './fio.js';

export interface Job {
  path: string;
  writes: boolean;
  isRandom: boolean;
  blockBytes: number;
  depth: number;
  warmupMs: number;
  durationMs: number;
}

/** Only one request in this many is timed. It is a prime, so that it falls in step with no batch. */
const SAMPLE_PERIOD = 17;
const HANDSHAKE_MS = 10_000;

function fail(reason: string): never {
  process.stderr.write(`The server failed: ${reason}\n`);
  process.exit(1);
}

class Load implements QueueListener {
  answeredCount = 0;
  latenciesMs: number[] = [];
  private readonly queue: DriverQueue;
  private readonly blockCount: number;
  /** By slot. 0 for a request that is not timed. */
  private readonly startsMs: Float64Array;
  private sentCount = 0;
  private runningCount: number;
  private onIdle: (() => void) | undefined;

  constructor(
    private readonly job: Job,
    device: Device,
  ) {
    this.queue = new DriverQueue(
      new EventLoop(new Doorbell().install(), DEFAULT_POLLING),
      device.queueSetup,
      this,
    );
    this.blockCount = Math.floor(device.shape.sizeBytes / job.blockBytes);
    this.startsMs = new Float64Array(job.depth);
    this.runningCount = job.depth;
    for (let slot = 0; slot < job.depth; slot++) {
      randomFillSync(this.queue.data(slot, job.blockBytes).bytes());
      this.send(slot);
    }
  }

  onAnswer(slot: number, status: number): void {
    if (status !== RequestStatus.ok) fail(`a request ended with status ${status}`);
    this.answeredCount++;
    if (this.startsMs[slot] !== 0) this.latenciesMs.push(performance.now() - this.startsMs[slot]!);
    if (this.onIdle === undefined) this.send(slot);
    else if (--this.runningCount === 0) this.onIdle();
  }

  onFault(reason: string): void {
    fail(reason);
  }

  /** Resolves once the server has nothing in flight. */
  finish(): Promise<void> {
    return new Promise((resolve) => (this.onIdle = resolve));
  }

  private send(slot: number): void {
    const { writes, isRandom, blockBytes } = this.job;
    const block = isRandom ? Math.floor(Math.random() * this.blockCount) : this.sentCount % this.blockCount;
    this.startsMs[slot] = this.sentCount++ % SAMPLE_PERIOD === 0 ? performance.now() : 0;
    this.queue.submit(slot, writes ? RequestType.write : RequestType.read, block * blockBytes, blockBytes);
  }
}

async function measure(job: Job): Promise<FioResult> {
  const transport = new VhostUserTransport(job.path, HANDSHAKE_MS);
  const load = new Load(job, await startDevice(transport, new Holdings()));
  void transport.whenGone().then(fail);
  await sleep(job.warmupMs);
  const [startMs, clockMs, countBefore] = [Date.now(), performance.now(), load.answeredCount];
  load.latenciesMs = [];
  await sleep(job.durationMs);
  const [durationMs, requests] = [performance.now() - clockMs, load.answeredCount - countBefore];
  await load.finish();
  const sorted = Float64Array.from(load.latenciesMs).sort();
  if (sorted.length === 0) fail('it answered too few requests to time');
  const percentile = (share: number): number => sorted[Math.floor(share * sorted.length)]! * 1000;
  return {
    startMs,
    durationMs,
    requests,
    p50Microseconds: percentile(0.5),
    p99Microseconds: percentile(0.99),
  };
}

process.stdout.write(JSON.stringify(await measure(JSON.parse(process.argv[2]!) as Job)), () =>
  process.exit(0),
);
