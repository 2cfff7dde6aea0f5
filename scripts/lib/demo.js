import { existsSync, mkdirSync, readFileSync, rmSync, truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { engineCommand, run } from './run.js';

const IMAGE_BYTES = 256 * 1024 * 1024;

const SUGGESTIONS = `
demo/disk.qcow2 is now served as demo/disk.raw. In another terminal, try:

  head -n 1 demo/disk.raw
  dd if=/dev/urandom of=demo/disk.raw bs=1M seek=1 count=64 conv=notrunc,fsync
  node dist/cli/main.js img info -U demo/disk.qcow2
  node dist/cli/main.js doctor

The configuration is config/exports.yaml. Press Ctrl-C to flush, unmount and stop.
`;

/** A file that exists is left alone: it may hold data, or be a mount. */
function createEmpty(path) {
  try {
    writeFileSync(path, '', { flag: 'wx' });
  } catch (error) {
    if (error.code !== 'EEXIST' && error.code !== 'ENOTCONN') throw error;
  }
}

async function createImage(image) {
  const seed = `${image}.seed`;
  writeFileSync(seed, 'Hello from block-engine.\n');
  truncateSync(seed, IMAGE_BYTES);
  try {
    return await run(process.execPath, [engineCommand, 'img', 'convert', '-O', 'qcow2', seed, image]);
  } finally {
    rmSync(seed);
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
  const [image, mountpoint, pidfile] = ['disk.qcow2', 'disk.raw', 'engine.pid'].map((name) =>
    join(folder, 'demo', name),
  );
  mkdirSync(join(folder, 'demo'), { recursive: true });
  const status = existsSync(image) ? 0 : await createImage(image);
  if (status !== 0) return status;
  createEmpty(mountpoint);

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
