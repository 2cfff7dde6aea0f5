// Kept light: the daemon loads it before anything else.
import { availableParallelism } from 'node:os';
import { Worker } from 'node:worker_threads';

/** Requests leave only short-lived garbage, and a small nursery stays in the CPU's cache. */
const YOUNG_GENERATION_MB = 6;
const DEFAULT_POOL_LIMIT = 4;

const spares = new Set<Worker>();

export function defaultPoolSize(): number {
  return Math.min(DEFAULT_POOL_LIMIT, availableParallelism());
}

/** Boots workers while the caller is still reading its configuration. */
export function warmUpWorkers(count = defaultPoolSize()): void {
  while (spares.size < count) {
    const worker = start();
    const drop = (): boolean => spares.delete(worker);
    // Whatever went wrong will go wrong again, and be reported, in the worker that takes its place.
    worker.on('error', drop).on('exit', drop).unref();
    spares.add(worker);
  }
}

export function endSpareWorkers(): void {
  for (const worker of spares) void worker.terminate();
  spares.clear();
}

/** A worker that waits for its `ThreadSetup`. */
export function takeWorker(): Worker {
  const [worker = start()] = spares;
  spares.delete(worker);
  worker.ref();
  return worker;
}

function start(): Worker {
  // The packed form of main.js. Node reads ES modules with libuv's pool, which the embedding program may have filled
  // with requests that wait for this very thread. It reads CommonJS directly.
  return new Worker(new URL('../../bin/iothread.js', import.meta.url), {
    name: 'iothread',
    // The embedding program's flags, such as --eval or a loader, are not for us.
    execArgv: [],
    // Descriptors are shared between threads, so none may close along with the thread that opened it.
    trackUnmanagedFds: false,
    stdout: true,
    stderr: true,
    resourceLimits: { maxYoungGenerationSizeMb: YOUNG_GENERATION_MB },
  });
}
