// Starting a program closes its copies of the soak's open files, which waits for their mounts. So a hung daemon can
// stop the soak's own timers, and only another thread can end it.
import { writeSync } from 'node:fs';
import { parentPort, workerData } from 'node:worker_threads';

const timer = setTimeout(() => {
  writeSync(2, 'Hang: the soak is stuck on a mount. Killing the daemon.\n');
  process.kill(workerData.pid, 'SIGKILL');
}, workerData.limitMs);
parentPort.on('message', () => timer.refresh());
