// Loaded with the first command, so that it adds nothing to the daemon's start.
import { EngineError } from '../../config/errors.js';
import type { CommandSchema } from '../../config/schemas/commands/define.js';
import { type CommandName, commands } from '../../config/schemas/commands/index.js';
import { parseStrict } from '../../config/validate.js';
import type { Supervisor } from '../supervisor.js';
import { bitmapHandlers } from './bitmaps.js';
import { chardevHandlers } from './chardevs.js';
import { controlHandlers } from './control.js';
import { exportHandlers } from './exports.js';
import { fdsetHandlers } from './fdsets.js';
import type { Caller, Handlers } from './handler.js';
import { jobHandlers } from './jobs.js';
import { monitoringHandlers } from './monitoring.js';
import { nbdHandlers } from './nbd.js';
import { nodeHandlers } from './nodes.js';
import { objectHandlers } from './objects.js';
import { snapshotHandlers } from './snapshots.js';
import { transactionHandlers } from './transaction.js';

const handlers: Handlers<typeof commands> = {
  ...bitmapHandlers,
  ...chardevHandlers,
  ...controlHandlers,
  ...exportHandlers,
  ...fdsetHandlers,
  ...jobHandlers,
  ...monitoringHandlers,
  ...nbdHandlers,
  ...nodeHandlers,
  ...objectHandlers,
  ...snapshotHandlers,
  ...transactionHandlers,
};

export function findCommand(name: string): CommandSchema {
  if (Object.hasOwn(commands, name)) return commands[name as CommandName];
  throw new EngineError('ENOSYS', `The command ${name} has not been found`, { qmpClass: 'CommandNotFound' });
}

/** Call it inside `Supervisor.exclusively`, unless the command allows out-of-band execution. */
export async function runCommand(
  supervisor: Supervisor,
  name: string,
  input: unknown,
  caller?: Caller,
): Promise<unknown> {
  const schema = findCommand(name);
  const args = parseStrict(schema.arguments, input, name);
  const { tracer } = supervisor.trace;
  // The arguments stay out of the trace: they may hold a secret.
  tracer.record('qmp_command', { command: name });
  try {
    const result = await handlers[name as CommandName](supervisor, args as never, caller);
    tracer.record('qmp_command_done', { command: name, result: 'ok' });
    return schema.returns === undefined ? {} : result;
  } catch (error) {
    tracer.record('qmp_command_done', { command: name, result: EngineError.from(error).code });
    throw error;
  }
}
