import { EngineError } from '../config/errors.js';

/** Runs actions one at a time, in order, on one thread. */
export class Mutex {
  private last: Promise<unknown> = Promise.resolve();

  run<T>(action: () => T | Promise<T>): Promise<T> {
    const result = this.last.then(action);
    this.last = result.catch(() => undefined);
    return result;
  }
}

/** Makes one run of `action` serve every caller who asked before it began. Runs never overlap. */
export function coalesce(action: () => Promise<void>): () => Promise<void> {
  const mutex = new Mutex();
  let next: Promise<void> | undefined;
  return () =>
    (next ??= mutex.run(() => {
      next = undefined;
      return action();
    }));
}

/**
 * Lets `produce` start pieces of work that run side by side. Awaiting `add` keeps them to `limit`, and stops
 * `produce` once one has failed. It settles only when all have, since they may share the caller's buffer.
 */
export async function concurrently(
  limit: number,
  produce: (add: (work: Promise<unknown>) => Promise<void>) => Promise<void>,
): Promise<void> {
  const failures: unknown[] = [];
  let running = 0;
  let onFinish: (() => void) | undefined;
  const finish = (): void => {
    running--;
    onFinish?.();
  };
  const fail = (error: unknown): void => {
    failures.push(error);
    finish();
  };
  const oneFinished = (): Promise<void> => new Promise((resolve) => (onFinish = resolve));
  try {
    await produce(async (work) => {
      running++;
      work.then(finish, fail);
      while (running >= limit) await oneFinished();
      if (failures.length > 0) throw EngineError.from(failures[0]);
    });
  } finally {
    while (running > 0) await oneFinished();
  }
  if (failures.length > 0) throw EngineError.from(failures[0]);
}

/** Like `Promise.all`, but waits for the rest before it reports a failure, so that clean-up cannot overtake them. */
export async function settleAll<T>(promises: Promise<T>[]): Promise<T[]> {
  await Promise.allSettled(promises);
  return Promise.all(promises);
}
