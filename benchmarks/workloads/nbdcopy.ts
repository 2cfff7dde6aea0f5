import { dirname } from 'node:path';
import type { Workload } from '../model.js';
import { run } from '../system/child.js';
import { cpuMicroseconds } from '../system/usage.js';

const timeoutMs = 600_000;

/** Times nbdcopy reading the whole export. It opens no more connections than it has threads. */
export const copyOverFourConnections: Workload['measure'] = async (endpoint, _disk, _timing, { signal }) => {
  const { pid } = endpoint.server!;
  const flags = ['--connections=4', '--threads=4', String(endpoint.fioOptions.uri), 'null:'];
  const before = { cpuMicroseconds: cpuMicroseconds(pid), timeMs: performance.now() };
  await run('nbdcopy', flags, { folder: dirname(endpoint.path), timeoutMs, signal });
  return {
    wallSeconds: (performance.now() - before.timeMs) / 1000,
    cpuSeconds: (cpuMicroseconds(pid) - before.cpuMicroseconds) / 1e6,
  };
};
