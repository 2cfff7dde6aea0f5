import { connect } from 'node:net';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import type { Context } from '../model.js';
import { keyval } from './options.js';

const socketIn = ({ scratchFolder }: Context): string => join(scratchFolder, 'qmp.sock');

/** The flags, common to the engine and QSD, for the monitor that `execute` uses. */
export function monitorArguments(context: Context): string[] {
  const options = { backend: 'socket', id: 'qmp', path: socketIn(context), server: true, wait: false };
  return ['--chardev', keyval(options), '--monitor', 'chardev=qmp'];
}

interface Message {
  id?: string;
  error?: { desc: string };
  event?: string;
  data?: { error?: string };
}

/** Runs one QMP command, and rejects with its error. With `until`, it waits for that event of the command's job. */
export async function execute(
  context: Context,
  command: string,
  args: object,
  until?: string,
): Promise<void> {
  const socket = connect({ path: socketIn(context), signal: context.signal });
  socket.write(JSON.stringify({ execute: 'qmp_capabilities' }));
  socket.write(JSON.stringify({ execute: command, arguments: args, id: command }));
  try {
    for await (const line of createInterface({ input: socket })) {
      const { id, error, event, data } = JSON.parse(line) as Message;
      const failure = error?.desc ?? data?.error;
      if (failure !== undefined) throw new Error(`${command} failed: ${failure}`);
      if (until === undefined ? id === command : event === until) return;
    }
    throw new Error(`the monitor did not answer ${command}`);
  } finally {
    socket.destroy();
  }
}
