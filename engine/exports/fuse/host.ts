import { readFileSync } from 'node:fs';

const ENABLE_URING_PATH = '/sys/module/fuse/parameters/enable_uring';

export const ENABLE_URING_COMMAND = `echo Y | sudo tee ${ENABLE_URING_PATH}`;

/** Whether the kernel has FUSE-over-io_uring, and whether it is switched on. */
export function fuseUringSupport(): 'enabled' | 'disabled' | 'missing' {
  try {
    return readFileSync(ENABLE_URING_PATH, 'utf8').trim() === 'Y' ? 'enabled' : 'disabled';
  } catch {
    return 'missing';
  }
}

/** The CPUs that could ever come online. The kernel wants a ring queue for each, whichever we may run on. */
export function possibleCpuCount(): number {
  const ranges = readFileSync('/sys/devices/system/cpu/possible', 'utf8').trim().split(',');
  return ranges.reduce((count, range) => {
    const [first = 0, last = first] = range.split('-').map(Number);
    return count + last - first + 1;
  }, 0);
}
