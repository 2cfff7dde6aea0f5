import { CLI, startServer } from './engine.js';
import { Monitor } from './monitor.js';
import { scratch } from './scratch.js';

export { Monitor };

export const ENGINE = [process.execPath, CLI];
export const QSD = ['qemu-storage-daemon'];
const MONITOR_FLAGS = ['--chardev', 'socket,path=qmp.sock,server=on,wait=off,id=qmp', '--monitor', 'qmp'];

/** Starts the engine or QSD in a folder, with a monitor on `qmp.sock`. */
export async function startMonitored(t, flags = [], { program = ENGINE, files = scratch(t) } = {}) {
  const pidfile = files.path('daemon.pid');
  const line = [...program, ...MONITOR_FLAGS, ...flags, '--pidfile', pidfile];
  const daemon = await startServer(t, line, pidfile, { cwd: files.folder });
  const socket = files.path('qmp.sock');
  return { ...daemon, files, socket, open: (capabilities) => Monitor.open(t, socket, capabilities) };
}
