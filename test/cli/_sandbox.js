import { spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, readdirSync, readFileSync, realpathSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { engineCommand } from '../../scripts/lib/run.js';

export const IMAGE_BYTES = 4 * 1024 * 1024;
const PATIENCE_MS = 60_000;

export async function until(condition) {
  for (const deadline = Date.now() + PATIENCE_MS; !(await condition()); await sleep(10)) {
    if (Date.now() > deadline) throw new Error(`Gave up waiting for ${condition}`);
  }
}

/** A folder with `disk.img` and the mount point `disk.raw`. Its processes and mounts end with the test. */
export class Sandbox {
  folder = realpathSync(mkdtempSync(join(tmpdir(), 'cli é, ')));
  #processes = [];

  constructor(t) {
    this.write('disk.img', Buffer.alloc(IMAGE_BYTES, 'image'));
    this.write('disk.raw', '');
    t.teardown(async () => {
      for (const { child } of this.#processes) child.kill('SIGKILL');
      for (const path of this.mounts()) spawnSync('fusermount3', ['-uz', path]);
      await Promise.all(this.#processes.map(({ ended }) => ended));
      rmSync(this.folder, { recursive: true });
    });
  }

  path = (name) => join(this.folder, name);
  write = (name, content) => writeFileSync(this.path(name), content);
  files = () => readdirSync(this.folder).sort();

  /** The id in a pid file, or 0. */
  pid(name = 'engine.pid') {
    try {
      return Number(readFileSync(this.path(name), 'utf8'));
    } catch {
      return 0;
    }
  }

  mounts() {
    return readFileSync('/proc/self/mountinfo', 'utf8')
      .split('\n')
      .map((line) => line.split(' ')[4]?.replaceAll('\\040', ' '))
      .filter((path) => path?.startsWith(`${this.folder}/`));
  }

  /** `ended` resolves once the process has exited and nothing holds its output streams. */
  spawn(command, args, options) {
    const child = spawn(command, args, {
      cwd: this.folder,
      timeout: PATIENCE_MS,
      killSignal: 'SIGKILL',
      ...options,
    });
    const output = { stdout: '', stderr: '' };
    for (const name of ['stdout', 'stderr'])
      child[name].setEncoding('utf8').on('data', (text) => (output[name] += text));
    const ended = once(child, 'close').then(([status, signal]) => ({ status, signal, ...output }));
    const ready = (condition) =>
      until(() => {
        if ((child.exitCode ?? child.signalCode) !== null)
          throw new Error(`It ended early: ${output.stderr}`);
        return condition();
      });
    this.#processes.push({ child, ended });
    const stop = (signal = 'SIGTERM') => (child.kill(signal), ended);
    return { child, output, ended, ready, stop };
  }

  engine = (...args) => this.spawn(process.execPath, [engineCommand, ...args]);
  run = (...args) => this.engine(...args).ended;

  /** Starts a daemon and waits for its pid file. */
  async start(flags = serving(), pidfile = 'engine.pid') {
    const daemon = this.engine('start', ...flags, '--pidfile', pidfile);
    await daemon.ready(() => this.pid(pidfile) === daemon.child.pid);
    return daemon;
  }
}

/** Flags that export an image for writing. */
export function serving(image = 'disk.img', mountpoint = 'disk.raw') {
  return [
    ...['--blockdev', `file,node-name=disk,filename=${image}`],
    ...['--export', `fuse,id=main,node-name=disk,mountpoint=${mountpoint},writable=on`],
  ];
}
