import { EngineError } from '../config/errors.js';
import {
  type ConfiguredExport,
  type ResolvedConfig,
  type Section,
  SECTIONS,
} from '../config/schemas/engine.js';
import type { ObjectOptions } from '../config/schemas/object.js';
import { nodeForExport } from './image-blockdev.js';
import type { IoThreadHandle } from './iothread-handle.js';
import { startMonitoring } from './monitoring/start.js';
import { settleAll } from '../engine/concurrency.js';
import type { Supervisor } from './supervisor.js';

const MONITOR_CLIENTS = 16;

/** Builds what a configuration describes. If it fails, the caller closes the supervisor. */
export async function applyConfig(supervisor: Supervisor, config: ResolvedConfig): Promise<void> {
  const { threads, objects, exports } = supervisor;
  supervisor.nodes.allowsRemoteBacking = config['allow-remote-backing'] === true;
  await startMonitoring(supervisor, config);
  // Threads take longest to come up, so they all start first, side by side.
  await settleAll<unknown>([
    ...config.objects.filter(isThread).map((options) => objects.add(options)),
    ...(config.exports.some(({ iothread }) => iothread === undefined) ? [threads.pool()] : []),
    ...config.exports.map((options) => inExport(options, () => exports.prepare(options))),
  ]);
  const steps = stepsBySection(supervisor, config);
  for (const section of config.order ?? []) await steps[section].shift()?.();
  for (const step of SECTIONS.flatMap((section) => steps[section])) await step();
  await exports.nbdServer?.accept();
  if (config.monitor !== undefined) await addMonitorSocket(supervisor, config.monitor);
}

function isThread(options: ObjectOptions): boolean {
  return options['qom-type'] === 'iothread';
}

function stepsBySection(supervisor: Supervisor, config: ResolvedConfig): Record<Section, (() => unknown)[]> {
  const { objects, nodes, chardevs } = supervisor;
  const each = <Entry>(entries: Entry[] | undefined, step: (entry: Entry) => unknown): (() => unknown)[] =>
    (entries ?? []).map((entry) => () => step(entry));
  return {
    objects: each(config.objects, (options) => isThread(options) || objects.add(options)),
    blockdevs: each(config.blockdevs, (options) => {
      const user = config.exports.find((candidate) => candidate['node-name'] === options['node-name']);
      return nodes.add(options, { standalone: true, home: homeFor(supervisor, user) });
    }),
    'nbd-server': each(config['nbd-server'] && [config['nbd-server']], async (options) => {
      await (await import('./nbd-server.js')).startNbdServer(supervisor, options, true);
    }),
    exports: each(config.exports, (options) => inExport(options, () => addExport(supervisor, options))),
    chardevs: each(config.chardevs, (options) => chardevs.add(options)),
    monitors: each(config.monitors, (options) => {
      chardevs.addMonitor(options);
    }),
  };
}

async function addMonitorSocket({ chardevs }: Supervisor, path: string): Promise<void> {
  // No user can give a chardev this name.
  const id = '#monitor';
  await chardevs.add({
    backend: 'socket',
    id,
    path,
    server: true,
    wait: false,
    'max-connections': MONITOR_CLIENTS,
  });
  chardevs.addMonitor({ chardev: id });
}

async function addExport(supervisor: Supervisor, configured: ConfiguredExport): Promise<void> {
  const { name } = await nodeForExport(supervisor, configured, homeFor(supervisor, configured));
  const writable = configured.writable || configured.snapshot === true;
  await supervisor.exports.add({ ...configured, 'node-name': name, writable });
}

/** A node is best at home on a thread that serves it. Undefined leaves the choice to the pool. */
function homeFor({ threads }: Supervisor, user: ConfiguredExport | undefined): IoThreadHandle | undefined {
  const [id] = [user?.iothread].flat();
  return id === undefined ? undefined : threads.get(id);
}

async function inExport(options: ConfiguredExport, action: () => Promise<void>): Promise<void> {
  try {
    await action();
  } catch (error) {
    throw EngineError.from(error, `Export "${options.id}"`);
  }
}
