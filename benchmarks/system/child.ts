import { spawn } from 'node:child_process';
import { basename } from 'node:path';
import { hasCode } from '../../config/errors.js';
import { MissingError } from '../model.js';

const outputLimitCharacters = 1 << 20;

export interface ChildOptions {
  timeoutMs: number;
  signal?: AbortSignal;
  folder?: string;
  /** What messages call the program (default: its file name). */
  name?: string;
}

export interface Child {
  pid: number | undefined;
  /**
   * Gives the standard output after exit status 0. On a timeout or an abort it rejects without waiting for the
   * exit, because the client of a wedged FUSE server cannot die until that server has.
   */
  finished: Promise<string>;
  kill(signal: NodeJS.Signals): void;
}

/** Starts a program without a shell. */
export function startChild(command: string, commandArguments: string[], options: ChildOptions): Child {
  const { timeoutMs, signal, folder, name = basename(command) } = options;
  signal?.throwIfAborted();
  const child = spawn(command, commandArguments, { cwd: folder, stdio: ['ignore', 'pipe', 'pipe'] });
  const output = { stdout: '', stderr: '' };
  for (const stream of ['stdout', 'stderr'] as const) {
    child[stream].setEncoding('utf8').on('data', (text: string) => {
      output[stream] = (output[stream] + text).slice(-outputLimitCharacters);
    });
  }
  const finished = new Promise<string>((resolve, reject) => {
    const settle = (error?: Error): void => {
      clearTimeout(timer);
      signal?.removeEventListener('abort', interrupt);
      if (error === undefined) resolve(output.stdout);
      else reject(error);
    };
    const abandon = (reason: string): void => {
      child.kill('SIGKILL');
      settle(new Error(`${name} ${reason}`));
    };
    const interrupt = (): void => {
      abandon('was interrupted');
    };
    const timer = setTimeout(() => {
      abandon(`did not finish within ${timeoutMs / 1000} s`);
    }, timeoutMs);
    signal?.addEventListener('abort', interrupt);
    child.on('error', (error) => {
      settle(hasCode(error, 'ENOENT') ? new MissingError(`${name} is not installed`) : error);
    });
    child.on('close', (status, killedBy) => {
      settle(
        status === 0 ? undefined : exitError(name, killedBy ?? `status ${String(status)}`, output.stderr),
      );
    });
  });
  return { pid: child.pid, finished, kill: (signalName) => void child.kill(signalName) };
}

export async function run(
  command: string,
  commandArguments: string[],
  options: ChildOptions,
): Promise<string> {
  return startChild(command, commandArguments, options).finished;
}

function exitError(name: string, ending: string, errorOutput: string): Error {
  const lastWords = errorOutput.trim().slice(-600);
  return new Error(`${name} ended with ${ending}${lastWords === '' ? '' : `: ${lastWords}`}`);
}
