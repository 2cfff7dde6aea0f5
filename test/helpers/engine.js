import { existsSync, readFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import test from 'ava';
import { createLogger } from '../../dist/config/logger.js';
import { fuseUringSupport } from '../../dist/engine/exports/fuse/host.js';
import { spawnEngine } from '../../dist/index.js';
import { eventually, launch } from './process.js';
import { scratch } from './scratch.js';

export const CLI = fileURLToPath(new URL('../../dist/bin/engine.js', import.meta.url));
export const LIBRARY_URL = new URL('../../dist/index.js', import.meta.url).href;

/** An engine in this process, closed when the test ends. `engine.logged` gathers its log messages. */
export async function startEngine(t, config) {
  const logged = [];
  const engine = await spawnEngine(config, {
    logger: createLogger((_level, _fields, text) => logged.push(text)),
  });
  t.teardown(() => engine.close().catch(() => undefined));
  return Object.assign(engine, { logged });
}

/** A server process that is ready once `pidfile` holds its id. It is stopped when the test ends. */
export async function startServer(t, [command, ...args], pidfile, options) {
  const { child, output, result } = launch(command, args, options);
  const stop = (signal = 'SIGTERM') => (child.kill(signal), result);
  t.teardown(() => stop());
  await eventually(() => {
    if (child.exitCode !== null) throw new Error(`${command} ended with ${child.exitCode}: ${output.stderr}`);
    return existsSync(pidfile) && readFileSync(pidfile, 'utf8').trim() === String(child.pid);
  }, `${command} to serve`);
  return { pid: child.pid, output, result, stop };
}

/** `engine start` with a configuration. `wrapper` is a command line that ends by executing its arguments. */
export function startDaemon(t, config, { wrapper = [], cli = CLI, ...options } = {}) {
  const files = scratch(t);
  const pidfile = config.pidfile ?? files.path('engine.pid');
  const configFile = files.file('exports.yaml', JSON.stringify({ ...config, pidfile }));
  return startServer(
    t,
    [...wrapper, process.execPath, cli, 'start', '--config', configFile],
    pidfile,
    options,
  );
}

export function startQemuDaemon(t, args) {
  const pidfile = scratch(t).path('qemu.pid');
  return startServer(t, ['qemu-storage-daemon', ...args, '--pidfile', pidfile], pidfile);
}

export function rawNode(filename, options = {}, fileOptions = {}) {
  return {
    'node-name': 'disk',
    driver: 'raw',
    file: { driver: 'file', filename, ...fileOptions },
    ...options,
  };
}

export function fuseExport(mountpoint, options = {}) {
  return { type: 'fuse', id: 'fuse', 'node-name': 'disk', mountpoint, writable: true, ...options };
}

/** The objects for named IOThreads. */
export function iothreads(...ids) {
  return ids.map((id) => ({ 'qom-type': 'iothread', id }));
}

/** Declares a test that needs FUSE-over-io_uring. */
export function testWithFuseUring(title, body) {
  if (fuseUringSupport() === 'enabled') test.serial(title, body);
  else test.serial.skip(`${title} (the kernel does not offer FUSE-over-io_uring)`, body);
}

/** Declares a test once for each FUSE transport. `body` also gets the export option that selects it. */
export function testOnBothTransports(title, body) {
  test.serial(`${title} [/dev/fuse]`, (t) => body(t, { 'io-uring': 'off' }));
  testWithFuseUring(`${title} [io_uring]`, (t) => body(t, { 'io-uring': 'on' }));
}

/** A raw image, served on a mount point by an engine in this process. */
export async function serveImage(t, contents, exportOptions, nodeOptions) {
  const files = scratch(t);
  const image = files.file('disk.img', contents);
  const mountpoint = files.file('disk.raw');
  const engine = await startEngine(t, {
    iothreads: 2,
    blockdevs: [rawNode(image, nodeOptions)],
    exports: [fuseExport(mountpoint, exportOptions)],
  });
  return { files, image, mountpoint, engine };
}
