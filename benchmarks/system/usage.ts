import { readFileSync, readdirSync } from 'node:fs';
import { hasCode } from '../../config/errors.js';
import type { Reading } from '../statistics.js';

// USER_HZ is part of the kernel's interface, and 100 on every architecture that Node runs on.
const microsecondsPerTick = 10_000;
const samplingIntervalMs = 50;

/** User and system time of all threads, including io_uring's workers and threads that have exited. */
export function cpuMicroseconds(pid: number): number {
  const stat = readFileSync(`/proc/${pid}/stat`, 'utf8');
  // The program's name may hold spaces and brackets, so fields are counted from its end.
  const fields = stat.slice(stat.lastIndexOf(')') + 2).split(' ');
  const [userTicks, systemTicks] = fields.slice(11, 13);
  return (Number(userTicks) + Number(systemTicks)) * microsecondsPerTick;
}

/** The run time of each living thread. Ticks are too coarse for an idle process. */
export function threadRunNanoseconds(pid: number): Map<string, number> {
  const times = new Map<string, number>();
  for (const thread of readdirSync(`/proc/${pid}/task`)) {
    try {
      times.set(thread, parseInt(readFileSync(`/proc/${pid}/task/${thread}/schedstat`, 'utf8')));
    } catch (error) {
      if (thread === String(pid) || !hasCode(error, 'ENOENT', 'ESRCH')) throw error;
    }
  }
  return times;
}

export function memoryMebibytes(pid: number, kind: 'current' | 'peak'): number {
  const pattern = kind === 'peak' ? /^VmHWM:\s*(\d+)/m : /^VmRSS:\s*(\d+)/m;
  const kibibytes = pattern.exec(readFileSync(`/proc/${pid}/status`, 'utf8'))?.[1];
  if (kibibytes === undefined) throw new Error('the server exited during the measurement');
  return Number(kibibytes) / 1024;
}

/** Readings against the Unix epoch, which is also the clock of file times. */
export interface UsageHistory {
  cpuMicroseconds: Reading[];
  memoryMebibytes: Reading[];
}

/** Samples a process for as long as `action` runs. */
export async function watchUsage<Result>(
  pid: number,
  action: () => Promise<Result>,
): Promise<[Result, UsageHistory]> {
  const history: UsageHistory = { cpuMicroseconds: [], memoryMebibytes: [] };
  const sample = (): void => {
    const timeMs = Date.now();
    history.cpuMicroseconds.push({ timeMs, value: cpuMicroseconds(pid) });
    history.memoryMebibytes.push({ timeMs, value: memoryMebibytes(pid, 'current') });
  };
  sample();
  const timer = setInterval(() => {
    try {
      sample();
    } catch {
      // The server has died. The action or the last sample reports that.
      clearInterval(timer);
    }
  }, samplingIntervalMs);
  try {
    const result = await action();
    sample();
    return [result, history];
  } finally {
    clearInterval(timer);
  }
}
