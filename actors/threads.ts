import { EngineError } from '../config/errors.js';
import { DEFAULT_POLLING, type PollSettings } from '../engine/aio/poll-budget.js';
import { MAX_IOTHREADS, SUPERVISOR_INDEX } from './doorbells.js';
import { IoThreadHandle, type ThreadEnvironment } from './iothread-handle.js';
import { defaultPoolSize } from './iothread/workers.js';
import { orUndo } from './steps.js';

/** The IOThreads of one engine: the shared pool, whose threads start when first needed, and the named ones. */
export class Threads {
  private readonly poolThreads: IoThreadHandle[] = [];
  private readonly named = new Map<string, IoThreadHandle>();
  private turn = 0;

  /** `onStart` brings a new thread up to date before anything else uses it. */
  constructor(
    private readonly environment: ThreadEnvironment,
    private readonly onStart: (thread: IoThreadHandle) => Promise<void>,
    private readonly poolSize = defaultPoolSize(),
  ) {}

  get all(): IoThreadHandle[] {
    return [...this.poolThreads, ...this.named.values()];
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
      () => this.onStart(thread),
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

  private async growPool(size: number): Promise<void> {
    const started: IoThreadHandle[] = [];
    while (this.poolThreads.length < size) {
      const thread = this.start(`#pool${this.poolThreads.length}`, DEFAULT_POLLING);
      this.poolThreads.push(thread);
      started.push(thread);
    }
    await Promise.all(started.map(this.onStart));
  }

  private start(name: string, polling: PollSettings): IoThreadHandle {
    const taken = new Set(this.all.map(({ index }) => index));
    let index = SUPERVISOR_INDEX + 1;
    while (taken.has(index)) index++;
    if (index > MAX_IOTHREADS)
      throw new EngineError('ENOSPC', `An engine has ${MAX_IOTHREADS} IOThreads at most.`);
    const thread = new IoThreadHandle(name, index, polling, this.environment);
    for (const other of this.all) thread.link(other);
    return thread;
  }
}
