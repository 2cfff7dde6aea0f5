import { EngineError } from '../config/errors.js';
import type { ConfiguredExport, ResolvedConfig } from '../config/schemas/engine.js';
import type { ObjectOptions } from '../config/schemas/object.js';
import { nodeForExport } from './image-blockdev.js';
import type { IoThreadHandle } from './iothread-handle.js';
import { startMonitoring } from './monitoring/start.js';
import { settleAll } from './steps.js';
import type { Supervisor } from './supervisor.js';

/** Builds what a configuration describes. If it fails, the caller closes the supervisor. */
export async function applyConfig(supervisor: Supervisor, config: ResolvedConfig): Promise<void> {
  const { threads, objects, nodes, exports } = supervisor;
  const isThread = (options: ObjectOptions): boolean => options['qom-type'] === 'iothread';
  await startMonitoring(supervisor, config);
  // Threads take longest to come up, so they all start first, side by side.
  await settleAll<unknown>([
    ...config.objects.filter(isThread).map((options) => objects.add(options)),
    ...(config.exports.some(({ iothread }) => iothread === undefined) ? [threads.pool()] : []),
    ...config.exports.map((options) => inExport(options, () => exports.prepare(options))),
  ]);
  for (const options of config.objects) if (!isThread(options)) await objects.add(options);
  if (config['nbd-server'] !== undefined) {
    const { startNbdServer } = await import('./nbd-server.js');
    await startNbdServer(supervisor, config['nbd-server'], true);
  }
  for (const options of config.blockdevs) {
    const user = config.exports.find((candidate) => candidate['node-name'] === options['node-name']);
    await nodes.add(options, { standalone: true, home: homeFor(supervisor, user) });
  }
  for (const options of config.exports) await inExport(options, () => addExport(supervisor, options));
  await exports.nbdServer?.accept();
}

async function addExport(supervisor: Supervisor, configured: ConfiguredExport): Promise<void> {
  const { nodes, exports } = supervisor;
  const { name } = await nodeForExport(nodes, configured, homeFor(supervisor, configured));
  const writable = configured.writable || configured.snapshot === true;
  await exports.add({ ...configured, 'node-name': name, writable });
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
