import {
  existsSync,
  mkdirSync,
  mkdtempSync,
  readFileSync,
  rmSync,
  truncateSync,
  writeFileSync,
} from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { engineCommand, run } from './run.js';

const IMAGE_BYTES = 256 * 1024 * 1024;

const SUGGESTIONS = `
demo/disk.qcow2 is now served as demo/disk.raw. In another terminal, try:

  head -n 1 demo/disk.raw
  dd if=/dev/urandom of=demo/disk.raw bs=1M seek=1 count=64 conv=notrunc,fsync
  node dist/bin/engine.js img info -U demo/disk.qcow2
  node dist/bin/engine.js doctor

The configuration is config/exports.yaml. Press Ctrl-C to flush, unmount and stop.
`;

const NBD_URI = "'nbd+unix:///demo?socket=demo/nbd.sock'";

const NBD_SUGGESTIONS = `
demo/disk.qcow2 is now served over NBD, on the socket demo/nbd.sock. In another terminal, try:

  node dist/bin/engine.js nbd-list ${NBD_URI}
  nbdcopy ${NBD_URI} - | head -n 1
  node dist/bin/engine.js doctor

Press Ctrl-C to flush and stop.
`;

const NBD_FLAGS = [
  ...['--nbd-server', 'addr.type=unix,addr.path=demo/nbd.sock'],
  ...['--export', 'type=nbd,id=demo,image=demo/disk.qcow2,format=qcow2,writable=on'],
];

/** Why FUSE is unusable, if it is. Only a real mount can tell: a container may have the device and refuse the call. */
async function findFuseProblem(demoFolder) {
  const { spawnEngine } = await import('../../dist/index.js');
  const folder = mkdtempSync(join(demoFolder, 'probe-'));
  const mountpoint = join(folder, 'disk.raw');
  try {
    writeFileSync(mountpoint, '');
    const engine = await spawnEngine({
      iothreads: 1,
      blockdevs: [{ driver: 'null-co', 'node-name': 'probe' }],
      exports: [{ type: 'fuse', id: 'probe', 'node-name': 'probe', mountpoint, 'io-uring': 'off' }],
    });
    return await engine.close();
  } catch (error) {
    return error.message.replace('Export "probe": ', '');
  } finally {
    rmSync(folder, { recursive: true });
  }
}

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

/**
 * Serves `folder`/config/exports.yaml from `folder`/demo until stopped, and returns the engine's exit status.
 * Where FUSE is unavailable, it serves the same image over NBD.
 */
export async function serveDemo(folder, args = []) {
  const [image, mountpoint, pidfile] = ['disk.qcow2', 'disk.raw', 'engine.pid'].map((name) =>
    join(folder, 'demo', name),
  );
  mkdirSync(join(folder, 'demo'), { recursive: true });
  const status = existsSync(image) ? 0 : await createImage(image);
  if (status !== 0) return status;
  createEmpty(mountpoint);

  const fuseProblem = await findFuseProblem(join(folder, 'demo'));
  if (fuseProblem) console.log(`FUSE is unavailable here, so the demo uses NBD instead.\n${fuseProblem}`);

  const earlierPid = readPid(pidfile);
  let running = true;
  const source = fuseProblem ? NBD_FLAGS : ['--config', 'config/exports.yaml'];
  const flags = [...source, '--pidfile', pidfile, ...args];
  const engine = run(process.execPath, [engineCommand, 'start', ...flags], { cwd: folder }).finally(() => {
    running = false;
  });
  while (running && ['', earlierPid].includes(readPid(pidfile))) await Promise.race([engine, sleep(50)]);
  if (running) console.log(fuseProblem ? NBD_SUGGESTIONS : SUGGESTIONS);
  return engine;
}
