import { createRequire } from 'node:module';
import { availableParallelism } from 'node:os';
import type { Piscina } from 'piscina';
import { EngineError } from '../../config/errors.js';
import { type CodecTask, runCodecTask } from '../../engine/codecs.js';
import type { ControlResult } from '../messages.js';

const MAX_THREADS = 8;
const IDLE_MS = 10_000;

/**
 * Threads for CPU-heavy work. Each IOThread has its own, since a pool in the supervisor would make requests wait
 * for the main thread. They start on first use, and end when idle.
 */
export class CpuPool {
  private pool: Piscina<CodecTask, ControlResult> | undefined;
  private isWarm = false;
  private running = 0;
  private idleTimer: NodeJS.Timeout | undefined;

  async run(task: CodecTask): Promise<number[]> {
    (this.idleTimer ??= setTimeout(this.stopIfIdle.bind(this), IDLE_MS).unref()).refresh();
    this.pool ??= this.start(task);
    // A new thread loads its code through Node's own pool, which the embedding program may have filled with
    // requests that wait for this very task.
    if (!this.isWarm) return runCodecTask(task);
    this.running++;
    const result = await this.pool.run(task).finally(() => this.running--);
    if ('error' in result) throw EngineError.fromRecord(result.error);
    return result.value as number[];
  }

  private start(sample: CodecTask): Piscina<CodecTask, ControlResult> {
    // Loaded only now, to keep start-up short, and without Node's thread pool.
    const library = createRequire(import.meta.url)('piscina') as { Piscina: typeof Piscina };
    const threads = Math.min(MAX_THREADS, availableParallelism());
    const pool = new library.Piscina<CodecTask, ControlResult>({
      filename: new URL('./cpu-worker.js', import.meta.url).href,
      minThreads: threads,
      maxThreads: threads,
      // The second task is already there when a thread finishes its first.
      concurrentTasksPerWorker: 2,
      execArgv: [],
      recordTiming: false,
    });
    // Tasks then stay on this thread.
    pool.on('error', () => undefined);
    const markWarm = (): boolean => (this.isWarm ||= this.pool === pool);
    pool.run({ ...sample, pieces: [] }).then(markWarm, () => undefined);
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
