import { spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { closeSync } from 'node:fs';
import { EngineError, hasCode } from '../../../config/errors.js';
import { check, native } from '../../../native/index.js';

const PROGRAM = 'fusermount3';
const UNMOUNT_LAZILY = ['-u', '-z', '--'];
const TIMEOUT_MS = 30_000;
const MAX_MESSAGE_LENGTH = 2000;

/** Mounts as an ordinary user, and returns the connection's descriptor. */
export async function mountAsUser(path: string, options: string[]): Promise<number> {
  const sockets = new Int32Array(2);
  check(native.socketPair(sockets), 'Cannot create a socket pair');
  try {
    await run(['-o', options.join(','), '--', path], sockets[1]);
    return check(native.receiveFd(sockets[0]!), `${PROGRAM} sent no descriptor`);
  } finally {
    for (const socket of sockets) closeSync(socket);
  }
}

export function unmountAsUser(path: string): Promise<void> {
  return run([...UNMOUNT_LAZILY, path]);
}

export function unmountAsUserNow(path: string): void {
  spawnSync(PROGRAM, [...UNMOUNT_LAZILY, path], { stdio: 'ignore', timeout: TIMEOUT_MS });
}

async function run(args: string[], socket?: number): Promise<void> {
  const child = spawn(PROGRAM, args, {
    stdio: ['ignore', 'ignore', 'pipe', socket ?? 'ignore'],
    env: { ...process.env, _FUSE_COMMFD: '3' },
    // Its own process group, so that a second Ctrl-C does not cut an unmount short.
    detached: true,
    timeout: TIMEOUT_MS,
    killSignal: 'SIGKILL',
  });
  let message = '';
  child.stderr
    ?.setEncoding('utf8')
    .on('data', (text: string) => (message = (message + text).slice(0, MAX_MESSAGE_LENGTH)));
  try {
    await once(child, 'close');
  } catch (cause) {
    if (!hasCode(cause, 'ENOENT')) throw EngineError.from(cause, `Cannot run ${PROGRAM}`);
    throw new EngineError(
      'ENOENT',
      `${PROGRAM} is not on the PATH. Install the fuse3 package, or run as root.`,
    );
  }
  if (child.exitCode === 0) return;
  const said =
    message.trim() || `${PROGRAM} ended with ${child.signalCode ?? `status ${String(child.exitCode)}`}`;
  throw new EngineError('EPERM', `${said}. "engine doctor" shows what this host allows.`);
}
