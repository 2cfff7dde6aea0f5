import { EngineError } from '../config/errors.js';

/** Runs every step in order, even after one has failed, and then throws the first failure. For tearing down. */
export async function runAll(steps: Iterable<() => unknown>): Promise<void> {
  const failures: unknown[] = [];
  for (const step of steps) {
    try {
      await step();
    } catch (error) {
      failures.push(error);
    }
  }
  if (failures.length > 0) throw EngineError.from(failures[0]);
}

/** Runs `action`, and `undo` if it fails. The first failure is the one reported. */
export async function orUndo<T>(action: () => Promise<T>, undo: () => Promise<unknown>): Promise<T> {
  try {
    return await action();
  } catch (error) {
    await undo().catch(() => undefined);
    throw error;
  }
}
