import { readFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { hasCode } from '../../config/errors.js';
import type { Context } from '../model.js';
import { type Child, startChild } from './child.js';

const readyTimeoutMs = 20_000;
const readyPollMs = 2;
// A server flushes before it exits, which takes long after a write workload on a slow disk.
const patientStopMs = 120_000;
const hurriedStopMs = 2000;
const lifetimeSlackMs = 3_600_000;

export interface Program {
  name: string;
  command: string;
  commandArguments: string[];
}

export interface Server {
  pid: number;
  readyMs: number;
  /** Rejects unless the server exits with status 0. */
  stop(hurry: boolean): Promise<void>;
}

/** Starts a program that takes `--pidfile` and writes that file once it serves. */
export async function startServer(
  program: Program,
  { scratchFolder, settings, signal }: Context,
): Promise<Server> {
  const pidfile = join(scratchFolder, 'server.pid');
  rmSync(pidfile, { force: true });
  const startMs = performance.now();
  // It gets no abort signal, so that an interrupted run still lets it unmount.
  const child = startChild(program.command, [...program.commandArguments, '--pidfile', pidfile], {
    name: program.name,
    timeoutMs: lifetimeSlackMs + (settings.durationSeconds + settings.warmupSeconds) * 10_000,
  });
  const ended = child.finished.then(() =>
    Promise.reject(new Error(`${program.name} exited before it served`)),
  );
  try {
    do {
      signal.throwIfAborted();
      if (performance.now() - startMs > readyTimeoutMs) {
        throw new Error(`${program.name} was not ready within ${readyTimeoutMs / 1000} s`);
      }
      await Promise.race([ended, sleep(readyPollMs)]);
    } while (!holdsPid(pidfile));
  } catch (error) {
    await Promise.allSettled([ended, stopChild(child, true, signal)]);
    throw error;
  }
  return {
    pid: child.pid!,
    readyMs: performance.now() - startMs,
    stop: (hurry) => stopChild(child, hurry, signal),
  };
}

function holdsPid(pidfile: string): boolean {
  try {
    return /\d/.test(readFileSync(pidfile, 'utf8'));
  } catch (error) {
    if (hasCode(error, 'ENOENT')) return false;
    throw error;
  }
}

async function stopChild(child: Child, hurry: boolean, signal: AbortSignal): Promise<void> {
  const startMs = performance.now();
  child.kill('SIGTERM');
  const watchdog = setInterval(() => {
    const limitMs = hurry || signal.aborted ? hurriedStopMs : patientStopMs;
    if (performance.now() - startMs > limitMs) child.kill('SIGKILL');
  }, 100);
  try {
    await child.finished;
  } finally {
    clearInterval(watchdog);
  }
}
