import { type ChildProcess, fork } from 'node:child_process';
import { once } from 'node:events';
import { setImmediate } from 'node:timers/promises';
import { EngineError } from '../config/errors.js';
import type { ResolvedConfig } from '../config/schemas/engine.js';
import { inheritedDescriptors } from './inherited.js';
import type { LogThreshold } from './log.js';
import { writeStderr } from './output.js';
import type { StopRequest } from './stop-request.js';

/** The parent's only message. The daemon's only answer says that it is ready. */
export interface DaemonOrder {
  config: ResolvedConfig;
  logLevel: LogThreshold;
}

/**
 * Starts the daemon in a session of its own, and returns once it serves. The configuration is read here, because it
 * may come from a pipe that the daemon does not inherit. The daemon boots in the meantime.
 */
export async function daemonize(
  load: () => Promise<ResolvedConfig>,
  logLevel: LogThreshold,
  stop: StopRequest,
): Promise<void> {
  let child = boot([]);
  const order: DaemonOrder = {
    config: await load()
      .then(checkDetachable)
      .catch((error: unknown) => {
        child.kill('SIGKILL');
        throw error;
      }),
    logLevel,
  };
  const inherited = inheritedDescriptors(order.config);
  if (inherited.length > 0) {
    child.kill('SIGKILL');
    child = boot(inherited);
  }
  const stderr = child.stderr!.setEncoding('utf8').on('data', writeStderr);
  void stop.requested.then((signal) => child.kill(signal));
  // A failure to send means that the daemon has ended, which is reported below.
  child.send(order, () => undefined);
  const { ended } = child;
  const ready = await Promise.race([once(child, 'message').then(() => true), ended.then(() => false)]);
  if (ready && stop.signal === undefined) {
    // The last lines of the start-up log may have arrived along with the message.
    await setImmediate();
    stderr.destroy();
    if (child.connected) child.disconnect();
    child.unref();
    return;
  }
  const [code, signal] = await ended;
  if (code !== 1) {
    throw new EngineError(
      'ECANCELED',
      `The daemon ended during start-up (${String(signal ?? stop.signal ?? code)})`,
    );
  }
  // The daemon has printed the reason.
  process.exitCode = 1;
}

/** The descriptors keep their numbers. */
function boot(inherited: number[]): ChildProcess & { ended: Promise<[number | null, string | null]> } {
  const slots = Array.from({ length: Math.max(2, ...inherited) + 1 }, (_, fd) =>
    inherited.includes(fd) ? fd : 'ignore',
  );
  // The arguments are there only for `ps` to show.
  const child = fork(new URL('./daemon.js', import.meta.url), process.argv.slice(2), {
    detached: true,
    stdio: ['ignore', 'ignore', 'pipe', ...slots.slice(3), 'ipc'],
  });
  return Object.assign(child, { ended: once(child, 'close') as Promise<[number | null, string | null]> });
}

function checkDetachable(config: ResolvedConfig): ResolvedConfig {
  if (config.chardevs?.some(({ backend }) => backend === 'stdio') !== true) return config;
  throw new EngineError('EINVAL', 'A stdio chardev cannot be used with --daemonize. Use a socket.');
}
