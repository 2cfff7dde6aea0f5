import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { constants } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

export const root = fileURLToPath(new URL('../..', import.meta.url));
export const engineCommand = join(root, 'dist/bin/engine.js');

// Debian keeps mkfs and losetup out of an ordinary user's PATH.
process.env.PATH = [join(root, 'node_modules/.bin'), process.env.PATH, '/usr/sbin', '/sbin'].join(':');

/** A failure that needs a message and no stack. */
export class ScriptError extends Error {}

/** Options for `run` that keep stdout for the output of the command that the user asked for. */
export const TO_STDERR = { stdio: ['inherit', 2, 2] };

const children = new Set();
let stopSignal;

/** Runs a program without a shell and returns its exit status. `onOutput` takes what it writes to pipes. */
export async function run(command, args = [], { onOutput, ...options } = {}) {
  if (stopSignal) throw new ScriptError(`Stopped by ${stopSignal}.`);
  const stdio = ['inherit', onOutput ? 'pipe' : 'inherit', 'inherit'];
  const child = spawn(command, args, { cwd: root, stdio, ...options });
  children.add(child);
  for (const pipe of [child.stdout, child.stderr]) pipe?.setEncoding('utf8').on('data', onOutput);
  try {
    const [code, signal] = await once(child, 'exit');
    // A process that a failed test left behind may hold the pipe open for good.
    if (child.stdout && !child.stdout.closed) {
      await once(child.stdout, 'close', { signal: AbortSignal.timeout(2000) }).catch(() =>
        child.stdout.destroy(),
      );
    }
    return code ?? 128 + constants.signals[signal];
  } catch (error) {
    throw new ScriptError(`Cannot run ${command}: ${error.message}`);
  } finally {
    children.delete(child);
  }
}

export async function runOrFail(command, args, options) {
  const status = await run(command, args, options);
  if (status !== 0) throw new ScriptError(`"${[command, ...args].join(' ')}" failed with status ${status}.`);
}

/** Like `Promise.all`, but a failure waits for the other tasks, so that none outlives the script's clean-up. */
export async function together(...tasks) {
  await Promise.allSettled(tasks);
  return Promise.all(tasks);
}

/** Runs a script whose result is its exit status. A signal goes to the running child, so `finally` blocks run. */
export async function main(script) {
  for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) {
    process.on(signal, () => {
      stopSignal = signal;
      for (const child of children) child.kill(signal);
    });
  }
  try {
    process.exitCode = await script();
  } catch (error) {
    console.error(error instanceof ScriptError ? error.message : error);
    process.exitCode = 1;
  }
}
