import { setTimeout as sleep } from 'node:timers/promises';
import type { Workload } from '../model.js';
import { run } from '../system/child.js';
import { memoryMebibytes, threadRunNanoseconds } from '../system/usage.js';

export const timeToReady: Workload['measure'] = ({ server }) => Promise.resolve({ readyMs: server!.readyMs });

export const idleFootprint: Workload['measure'] = async ({ path, server }, _disk, timing, { signal }) => {
  const { pid } = server!;
  // A few requests first, so that a busy wait that never stops would show.
  await run('dd', [`if=${path}`, 'of=/dev/null', 'bs=4k', 'count=16'], { timeoutMs: 30_000, signal });
  await sleep(timing.warmupSeconds * 1000, undefined, { signal });
  const before = threadRunNanoseconds(pid);
  const startMs = performance.now();
  await sleep(timing.durationSeconds * 1000, undefined, { signal });
  let busyMs = 0;
  for (const [thread, nanoseconds] of threadRunNanoseconds(pid)) {
    busyMs += (nanoseconds - (before.get(thread) ?? 0)) / 1e6;
  }
  return {
    idleCpuPercent: (100 * busyMs) / (performance.now() - startMs),
    idleMemoryMebibytes: memoryMebibytes(pid, 'current'),
  };
};
