import { EngineError } from '../../config/errors.js';
import type { ControlResult } from '../messages.js';

/** What a thread of a `CpuPool` exports. A thrown error would lose its code on the way. */
export function poolEntry<Task>(run: (task: Task) => unknown): (task: Task) => ControlResult {
  return (task) => {
    try {
      return { value: run(task) };
    } catch (error) {
      return { error: EngineError.from(error).toRecord() };
    }
  };
}
