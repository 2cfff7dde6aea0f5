import { EngineError } from '../config/errors.js';
import { DEFAULT_POLLING, type PollSettings } from '../engine/aio/poll-budget.js';
import { MAX_IOTHREADS, SUPERVISOR_INDEX } from './doorbells.js';
import { IoThreadHandle, type ThreadGroup } from './iothread-handle.js';
import { defaultPoolSize } from './iothread/workers.js';
import { Meeting } from './recovery/meeting.js';
import { settleAll } from '../engine/concurrency.js';
import { orUndo } from './steps.js';
import type { ThreadEnvironment } from './thread-life.js';

/** The IOThreads of one engine: the shared pool, whose threads start when first needed, and the named ones. */
export class Threads implements ThreadGroup {
  deathCount = 0;
  private readonly meetings = new Map<Meeting, Promise<unknown>>();
  private readonly poolThreads: IoThreadHandle[] = [];
  private readonly named = new Map<string, IoThreadHandle>();
  private turn = 0;

  /** `onStart` brings a new thread up to date before anything else uses it. */
  constructor(
    readonly environment: ThreadEnvironment,
    private readonly onStart: (thread: IoThreadHandle) => Promise<void>,
    private readonly onDeath: (thread: IoThreadHandle) => void,
    private readonly poolSize = defaultPoolSize(),
  ) {}

  get all(): IoThreadHandle[] {
    return [...this.poolThreads, ...this.named.values()];
  }

  get isIncomplete(): boolean {
    return this.all.some(({ life }) => life.hasDied);
  }

  checkComplete(): void {
    for (const { life } of this.all) if (life.endedBy !== undefined) throw life.endedBy;
  }

  async pool(): Promise<IoThreadHandle[]> {
    await this.growPool(this.poolSize);
    return [...this.poolThreads];
  }

  /** Each of the pool's running threads in turn. */
  async nextInPool(): Promise<IoThreadHandle> {
    await this.growPool(1);
    return this.poolThreads[this.turn++ % this.poolThreads.length]!;
  }

  get(id: string): IoThreadHandle {
    const thread = this.named.get(id);
    if (thread === undefined) {
      throw new EngineError(
        'ENOENT',
        `There is no iothread "${id}". Add it with --object iothread,id=${id}.`,
      );
    }
    return thread;
  }

  async add(id: string, polling: PollSettings): Promise<IoThreadHandle> {
    const thread = this.start(id, polling);
    this.named.set(id, thread);
    await orUndo(
      () => this.introduce(thread),
      () => this.remove(id),
    );
    return thread;
  }

  /** It must serve no one, and be home to no node. */
  async remove(id: string): Promise<void> {
    const thread = this.get(id);
    this.named.delete(id);
    await thread.stop();
  }

  async stopAll(): Promise<void> {
    await Promise.all(this.all.map((thread) => thread.stop()));
  }

  onExit(thread: IoThreadHandle): void {
    for (const meeting of this.meetings.keys()) meeting.excuse(thread.index);
    if (thread.life.hasDied) this.onDeath(thread);
  }

  /** Has the survivors hold these backends' requests back, and stop waiting for the dead thread. */
  isolate(dead: IoThreadHandle, backendIds: number[]): void {
    const survivors = this.all.filter(({ isAlive }) => isAlive);
    const meeting = Meeting.of(survivors.map(({ index }) => index));
    const calls = survivors.map((thread) => thread.call('survive', dead.index, backendIds, meeting.memory));
    this.deathCount++;
    this.meetings.set(
      meeting,
      Promise.allSettled(calls).then(() => this.meetings.delete(meeting)),
    );
    // It may have died between taking on a wake-up and delivering it.
    this.environment.loop.wake();
  }

  /** Resolves once every `isolate` has taken effect. */
  async isolated(): Promise<void> {
    while (this.meetings.size > 0) await Promise.all(this.meetings.values());
  }

  /** Resolves once these nodes are carrying out no call of a thread that has died. */
  async awaitOrphanedCalls(nodeIds: number[]): Promise<void> {
    await settleAll(this.all.map((thread) => thread.call('awaitOrphanedCalls', nodeIds)));
  }

  /** Only straight after `isolated`. Returns the threads that it started, which know nothing yet. */
  restartDead(): IoThreadHandle[] {
    const dead = this.all.filter(({ life }) => life.hasDied);
    for (const thread of dead) {
      thread.restart();
      this.link(thread);
    }
    return dead;
  }

  /** A thread that takes no part in a repair must not see the memory before it is over. */
  private async introduce(thread: IoThreadHandle): Promise<void> {
    await this.isolated();
    await this.onStart(thread);
  }

  private link(thread: IoThreadHandle): void {
    for (const other of this.all) if (other !== thread && other.isAlive) thread.life.link(other.life);
  }

  private async growPool(size: number): Promise<void> {
    const started: IoThreadHandle[] = [];
    while (this.poolThreads.length < size) {
      const thread = this.start(`#pool${this.poolThreads.length}`, DEFAULT_POLLING);
      this.poolThreads.push(thread);
      started.push(thread);
    }
    await Promise.all(started.map((thread) => this.introduce(thread)));
  }

  private start(name: string, polling: PollSettings): IoThreadHandle {
    const taken = new Set(this.all.map(({ index }) => index));
    let index = SUPERVISOR_INDEX + 1;
    while (taken.has(index)) index++;
    if (index > MAX_IOTHREADS)
      throw new EngineError('ENOSPC', `An engine has ${MAX_IOTHREADS} IOThreads at most.`);
    const thread = new IoThreadHandle(name, index, polling, this);
    this.link(thread);
    return thread;
  }
}
