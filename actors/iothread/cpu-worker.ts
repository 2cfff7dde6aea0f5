// The entry point of a thread of the CPU pool.
import { EngineError } from '../../config/errors.js';
import { type CodecTask, runCodecTask } from '../../engine/codecs.js';
import type { ControlResult } from '../messages.js';

export default function run(task: CodecTask): ControlResult {
  try {
    return { value: runCodecTask(task) };
  } catch (error) {
    return { error: EngineError.from(error).toRecord() };
  }
}
