import type { VduseBlkExportOptions } from '../../../config/schemas/export.js';
import type { ControllerContext, ExportController, ExportDetails, ExportType, Remote } from '../export.js';
import type { DeviceOptions } from '../virtio/device.js';
import { Device } from './device.js';
import { Refuser, unbindHostDriver } from './refuser.js';
import type { VduseServer } from './server.js';
import { Session } from './session.js';
import type { ShareHost } from './share.js';

type Context = ControllerContext<VduseBlkExportOptions>;

class VduseController implements ExportController {
  private readonly session: Session;
  /** The positions of the servers whose threads have died. */
  private readonly lost = new Set<number>();
  /** A stop without `collect` means that a fault has ended the export, and that no successor is on its way. */
  private expectsStop = true;
  private isStopping = false;

  constructor(
    private readonly context: Context,
    private readonly servers: Remote<VduseServer>[],
    private readonly device: Device,
  ) {
    const hosts = servers.map((server): ShareHost => ({
      start: (share) => server.call('start', share),
      stop: () => server.call('stop'),
    }));
    this.session = new Session(device, hosts, context.log);
  }

  async serve(): Promise<void> {
    if (this.device.journal.hasDriver) this.context.log.info({}, 'Taking over a VDUSE device that is in use');
    await this.resume(0);
    this.expectsStop = false;
  }

  describe(): ExportDetails {
    return {};
  }

  countClients(): number {
    return this.device.journal.hasDriver ? 1 : 0;
  }

  collect(): Promise<void> {
    this.expectsStop = true;
    return Promise.resolve();
  }

  suspend(position: number): void {
    this.lost.add(position);
    if (!this.isStopping) void this.session.pause();
  }

  async resume(position: number): Promise<void> {
    this.lost.delete(position);
    if (position === 0) await this.servers[0]!.call('announceSize', this.device.fd);
    if (this.lost.size === 0) await this.session.resume();
  }

  async stop(): Promise<void> {
    const { log, options } = this.context;
    this.isStopping = true;
    await this.session.pause();
    await closeAll(this.servers);
    if (!this.expectsStop && this.device.journal.hasDriver) await this.dismissUsers();
    this.session.close();
    if (this.device.close()) return;
    log.warn(
      {},
      `VDUSE device "${options.name}" is still on the vDPA bus. Any users wait until it is exported again.`,
    );
  }

  abandon(): void {
    // The next export of this name takes the device over, or replaces it.
  }

  private async dismissUsers(): Promise<void> {
    const refuser = new Refuser();
    await this.session.resume([refuser]);
    await unbindHostDriver(this.context.options.name);
    await this.session.pause();
    await refuser.stop();
  }
}

async function closeAll(servers: Remote<VduseServer>[]): Promise<void> {
  await Promise.allSettled(servers.map((server) => server.call('close')));
}

async function start(context: Context): Promise<ExportController> {
  const { name, serial, writable, 'logical-block-size': blockBytes } = context.options;
  const { 'num-queues': queueCount, 'queue-size': queueSize } = context.options;
  const servers = await context.createServers<VduseServer>({ blockBytes, serial } satisfies DeviceOptions);
  let controller;
  try {
    const sizeBytes = await servers[0]!.call('sizeBytes');
    const device = Device.open(name, { queueCount, queueSize, blockBytes, writable }, sizeBytes);
    controller = new VduseController(context, servers, device);
    await controller.serve();
    return controller;
  } catch (error) {
    await (controller?.stop() ?? closeAll(servers));
    throw error;
  }
}

export const vduseBlkExport: ExportType<VduseBlkExportOptions> = {
  start,
  savesChanges: (options) => options['survive-kill'],
};
