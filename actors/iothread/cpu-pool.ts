import { createRequire } from 'node:module';
import { availableParallelism } from 'node:os';
import type { Piscina } from 'piscina';
import { EngineError } from '../../config/errors.js';
import { type CodecTask, runCodecTask } from '../../engine/codecs.js';
import type { KeyTask } from '../../engine/crypto/luks/key-tasks.js';
import type { ControlResult } from '../messages.js';

const MAX_THREADS = 8;
const IDLE_MS = 10_000;

/** One kind of work. */
interface Work<Task> {
  /** The threads' entry point, beside this file. */
  entry: string;
  maxThreads: number;
  /**
   * For short tasks that requests wait for: they run on the calling thread until the pool is up. A new thread loads
   * its code through Node's own pool, which the embedding program may have filled with those very requests.
   */
  whileCold?: { run(task: Task): unknown; emptied(sample: Task): Task };
}

export const CODEC_WORK: Work<CodecTask> = {
  entry: './cpu-worker.js',
  maxThreads: MAX_THREADS,
  whileCold: { run: runCodecTask, emptied: (sample) => ({ ...sample, pieces: [] }) },
};

/** Apart from the codecs, so that no request queues behind it. One at a time, since each may take gigabytes. */
export const KEY_WORK: Work<KeyTask> = { entry: './key-worker.js', maxThreads: 1 };

/**
 * Threads for CPU-heavy work. Each IOThread has its own, since a pool in the supervisor would make requests wait
 * for the main thread. They start on first use, and end when idle.
 */
export class CpuPool<Task> {
  private pool: Piscina<Task, ControlResult> | undefined;
  private isWarm = false;
  private running = 0;
  private idleTimer: NodeJS.Timeout | undefined;

  constructor(private readonly work: Work<Task>) {}

  async run<Result>(task: Task): Promise<Result> {
    (this.idleTimer ??= setTimeout(this.stopIfIdle.bind(this), IDLE_MS).unref()).refresh();
    this.pool ??= this.start(task);
    if (!this.isWarm && this.work.whileCold) return this.work.whileCold.run(task) as Result;
    this.running++;
    const result = await this.pool.run(task).finally(() => this.running--);
    if ('error' in result) throw EngineError.fromRecord(result.error);
    return result.value as Result;
  }

  private start(sample: Task): Piscina<Task, ControlResult> {
    // Loaded only now, to keep start-up short, and without Node's thread pool.
    const library = createRequire(import.meta.url)('piscina') as { Piscina: typeof Piscina };
    const threads = Math.min(this.work.maxThreads, availableParallelism());
    const pool = new library.Piscina<Task, ControlResult>({
      filename: new URL(this.work.entry, import.meta.url).href,
      minThreads: threads,
      maxThreads: threads,
      // The second task is already there when a thread finishes its first.
      concurrentTasksPerWorker: 2,
      execArgv: [],
      recordTiming: false,
    });
    // Tasks then stay on this thread, or fail.
    pool.on('error', () => undefined);
    const markWarm = (): boolean => (this.isWarm ||= this.pool === pool);
    if (this.work.whileCold) pool.run(this.work.whileCold.emptied(sample)).then(markWarm, () => undefined);
    return pool;
  }

  private stopIfIdle(): void {
    if (this.running > 0) {
      this.idleTimer?.refresh();
      return;
    }
    void this.pool?.destroy();
    this.pool = undefined;
    this.isWarm = false;
  }
}
