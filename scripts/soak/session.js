// The daemon under a soak, and what all of its clients share: the tally, the watch for hangs, and the clean-up.
import { existsSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { Worker } from 'node:worker_threads';
import { Monitor } from '../../test/helpers/monitor.js';
import { eventually, launch } from '../../test/helpers/process.js';
import { scratch } from '../../test/helpers/scratch.js';
import { engineCommand } from '../lib/run.js';

const HANG_MS = 60_000;
const MONITORS = ['main', 'jobs', 'churn'];
const NBD_FLAGS = ['--nbd-server', 'addr.type=unix,addr.path=nbd.sock'];

export class Session {
  tally = {};
  monitors = {};
  /** Odd from a kill until its restart is over. */
  epoch = 0;
  #teardowns = [];
  #children = new Set();
  /** Rejects with the first failure. */
  failed = new Promise((_resolve, reject) => (this.fail = reject));
  files = scratch(this);

  teardown(action) {
    this.#teardowns.push(action);
  }

  count(name, amount = 1) {
    this.tally[name] = (this.tally[name] ?? 0) + amount;
  }

  /** Whether an IOThread has been dead at any time since `epoch`. Nothing else excuses a failure. */
  sawDeathSince(epoch) {
    return this.epoch !== epoch || epoch % 2 === 1;
  }

  /** Fails the run if `promise` does not settle in time. */
  watch(what, promise) {
    const timer = setTimeout(() => this.fail(new Error(`Hang: ${what} took over ${HANG_MS} ms.`)), HANG_MS);
    return promise.finally(() => clearTimeout(timer.unref()));
  }

  /** Starts a program that does not outlive the session. */
  launch(command, args, options) {
    if (this.isClosing) throw new Error('The soak is over.');
    // In a group of its own, so that Ctrl-C reaches only the soak, which then ends things in order.
    const started = launch(command, args, { cwd: this.files.folder, timeout: 0, detached: true, ...options });
    const forget = () => this.#children.delete(started);
    this.#children.add(started);
    started.result.then(forget, forget);
    return started;
  }

  async run(command, args) {
    const { code, stdout, stderr } = await this.watch(command, this.launch(command, args).result);
    if (code !== 0) throw new Error(`${command} ${args.join(' ')} ended with ${code}:\n${stderr}${stdout}`);
  }

  async start(iothreads) {
    const monitorFlags = MONITORS.flatMap((id) => [
      ...['--chardev', `socket,id=${id},path=${id}.qmp,server=on,wait=off`],
      ...['--monitor', id],
    ]);
    const flags = ['--iothreads', iothreads, '--pidfile', 'engine.pid', ...NBD_FLAGS, ...monitorFlags];
    this.daemon = this.launch(process.execPath, [engineCommand, 'start', ...flags]);
    void this.daemon.result.then(({ code, signal }) => {
      if (!this.isStopping) this.fail(new Error(`The daemon ended with ${signal ?? code}.`));
    });
    this.#startWatchdog();
    await eventually(() => existsSync(this.files.path('engine.pid')), 'the daemon');
    for (const id of MONITORS) this.monitors[id] = await Monitor.open(this, this.files.path(`${id}.qmp`));
  }

  /** Each monitor takes one command at a time. A command that a death made fail is sent again, unless `isDone`. */
  async execute(monitorId, command, args, isDone = () => false) {
    const monitor = this.monitors[monitorId];
    for (;;) {
      const { epoch } = this;
      try {
        return await this.watch(command, monitor.execute(command, args));
      } catch (error) {
        if (!this.sawDeathSince(epoch))
          throw new Error(`${command} ${JSON.stringify(args)} failed: ${error.message}`, { cause: error });
        this.count('commands failed by a kill');
        await sleep(50);
        if (await isDone()) return undefined;
      } finally {
        monitor.events.length = 0;
      }
    }
  }

  async stopDaemon() {
    this.isStopping = true;
    this.daemon.child.kill('SIGTERM');
    const { code, signal } = await this.watch('the stop', this.daemon.result);
    if (code !== 0) throw new Error(`The daemon stopped with ${signal ?? code}.`);
  }

  async close() {
    this.isClosing = this.isStopping = true;
    const children = [...this.#children];
    for (const { child } of children) child.kill('SIGKILL');
    await Promise.race([
      Promise.allSettled(children.map(({ result }) => result)),
      sleep(10_000, 0, { ref: false }),
    ]);
    for (const action of this.#teardowns.reverse()) await action();
  }

  #startWatchdog() {
    const workerData = { pid: this.daemon.child.pid, limitMs: 1.5 * HANG_MS };
    const watchdog = new Worker(new URL('watchdog.js', import.meta.url), { workerData });
    const heartbeat = setInterval(() => watchdog.postMessage(0), 1000);
    void this.daemon.result.then(() => (clearInterval(heartbeat), watchdog.terminate()));
  }
}
