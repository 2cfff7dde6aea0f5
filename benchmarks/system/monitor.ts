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

/** Runs one QMP command, and rejects with its error. */
export async function execute(context: Context, command: string, args: object): Promise<void> {
  const socket = connect({ path: socketIn(context), signal: context.signal });
  socket.write(JSON.stringify({ execute: 'qmp_capabilities' }));
  socket.write(JSON.stringify({ execute: command, arguments: args, id: command }));
  try {
    for await (const line of createInterface({ input: socket })) {
      const { id, error } = JSON.parse(line) as { id?: string; error?: { desc: string } };
      if (error !== undefined) throw new Error(`${command} failed: ${error.desc}`);
      if (id === command) return;
    }
    throw new Error(`the monitor did not answer ${command}`);
  } finally {
    socket.destroy();
  }
}
