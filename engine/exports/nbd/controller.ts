import { EngineError } from '../../../config/errors.js';
import type { NbdExportOptions } from '../../../config/schemas/export.js';
import type { ControllerContext, ExportedBitmap, ExportType, Remote } from '../export.js';
import { createCounter } from './catalog.js';
import type { NbdExportServer, NbdSetup } from './server.js';

async function closeAll(servers: Remote<NbdExportServer>[]): Promise<void> {
  // A thread that has died has no connection left to close.
  await Promise.allSettled(servers.map((server) => server.call('close')));
}

async function useBitmaps(context: ControllerContext<NbdExportOptions>): Promise<ExportedBitmap[]> {
  const { bitmap, bitmaps = [] } = context.options;
  const used: ExportedBitmap[] = [];
  for (const reference of bitmap === undefined ? bitmaps : [bitmap, ...bitmaps]) {
    const next = await context.useBitmap(reference);
    if (used.some(({ name }) => name === next.name))
      throw new EngineError(
        'EINVAL',
        `An export cannot offer two bitmaps named ${JSON.stringify(next.name)}.`,
      );
    used.push(next);
  }
  return used;
}

export const nbdExport: ExportType<NbdExportOptions> = {
  async start(context) {
    const { options, node } = context;
    const directory = context.nbdServer();
    // A node that came from `image` has only a generated name.
    const { name = node.name.startsWith('#') ? options.id : node.name, description, writable } = options;
    const clientCount = createCounter();
    const setup: NbdSetup = {
      allocationDepth: options['allocation-depth'],
      bitmaps: await useBitmaps(context),
      clientCount,
      seats: directory.seats,
    };
    const servers = await context.createServers<NbdExportServer>(setup);
    try {
      const described = await Promise.all(servers.map((server) => server.call('describe')));
      await directory.publish({
        name,
        description,
        writable,
        // Safe on writable exports too: a node's flush covers the writes that finished on every thread.
        multiConn: options['multi-conn'] !== 'off' && !directory.takesOneClient,
        contexts: described[0]!.contexts,
        servers: described.map(({ place }) => place),
        clientCount,
        turn: createCounter(),
      });
    } catch (error) {
      await closeAll(servers);
      throw error;
    }
    return {
      describe: () => ({}),
      countClients: () => Atomics.load(clientCount, 0),
      stop: () => directory.withdraw(name).finally(() => closeAll(servers)),
      abandon: () => undefined,
    };
  },
};
