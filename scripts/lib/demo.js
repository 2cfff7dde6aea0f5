import { mkdirSync, readFileSync, truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { engineCommand, run } from './run.js';

const IMAGE_BYTES = 256 * 1024 * 1024;

const SUGGESTIONS = `
demo/disk.img is now served as demo/disk.raw. In another terminal, try:

  head -n 1 demo/disk.raw
  dd if=/dev/urandom of=demo/disk.raw bs=1M seek=1 count=64 conv=notrunc,fsync
  cmp demo/disk.raw demo/disk.img && echo same
  node dist/cli/main.js doctor

The configuration is config/exports.yaml. Press Ctrl-C to flush, unmount and stop.
`;

/** Returns whether it created the file. One that exists is left alone: it may hold data, or be a mount. */
function create(path, content) {
  try {
    writeFileSync(path, content, { flag: 'wx' });
    return true;
  } catch (error) {
    if (error.code === 'EEXIST' || error.code === 'ENOTCONN') return false;
    throw error;
  }
}

function readPid(pidfile) {
  try {
    return readFileSync(pidfile, 'utf8');
  } catch {
    return '';
  }
}

/** Serves `folder`/config/exports.yaml from `folder`/demo until stopped, and returns the engine's exit status. */
export async function serveDemo(folder, args = []) {
  const [image, mountpoint, pidfile] = ['disk.img', 'disk.raw', 'engine.pid'].map((name) =>
    join(folder, 'demo', name),
  );
  mkdirSync(join(folder, 'demo'), { recursive: true });
  if (create(image, 'Hello from block-engine.\n')) truncateSync(image, IMAGE_BYTES);
  create(mountpoint, '');

  const earlierPid = readPid(pidfile);
  let running = true;
  const flags = ['--config', 'config/exports.yaml', '--pidfile', pidfile, ...args];
  const engine = run(process.execPath, [engineCommand, 'start', ...flags], { cwd: folder }).finally(() => {
    running = false;
  });
  while (running && ['', earlierPid].includes(readPid(pidfile))) await Promise.race([engine, sleep(50)]);
  if (running) console.log(SUGGESTIONS);
  return engine;
}
