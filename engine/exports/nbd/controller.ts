import { EngineError } from '../../../config/errors.js';
import type { NbdExportOptions } from '../../../config/schemas/export.js';
import type { ControllerContext, ExportController, ExportedBitmap, ExportType, Remote } from '../export.js';
import { createCounter, createTally, type Listing, type NbdDirectory, totalOf } from './catalog.js';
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

function controllerFor(
  directory: NbdDirectory,
  listing: Listing,
  servers: Remote<NbdExportServer>[],
): ExportController {
  return {
    describe: () => ({}),
    countClients: () => totalOf(listing.clients),
    // The lost server's connections have closed with its thread. Their clients connect again.
    async resume(position) {
      listing.servers[position] = (await servers[position]!.call('describe')).place;
      await directory.update(listing);
    },
    stop: () => directory.withdraw(listing.name).finally(() => closeAll(servers)),
    abandon: () => undefined,
  };
}

export const nbdExport: ExportType<NbdExportOptions> = {
  async start(context) {
    const { options, node } = context;
    const directory = context.nbdServer();
    // A node that came from `image` has only a generated name.
    const { name = node.name.startsWith('#') ? options.id : node.name, description, writable } = options;
    const clients = createTally();
    const setup: NbdSetup = {
      allocationDepth: options['allocation-depth'],
      bitmaps: await useBitmaps(context),
      clients,
      seats: directory.seats,
    };
    const servers = await context.createServers<NbdExportServer>(setup);
    try {
      const described = await Promise.all(servers.map((server) => server.call('describe')));
      const listing = {
        name,
        description,
        writable,
        // Safe on writable exports too: a node's flush covers the writes that finished on every thread.
        multiConn: options['multi-conn'] !== 'off' && !directory.takesOneClient,
        contexts: described[0]!.contexts,
        servers: described.map(({ place }) => place),
        clients,
        homePosition: context.homePosition,
        turn: createCounter(),
      };
      await directory.publish(listing);
      return controllerFor(directory, listing, servers);
    } catch (error) {
      await closeAll(servers);
      throw error;
    }
  },
};
