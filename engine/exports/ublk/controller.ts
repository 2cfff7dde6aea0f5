import { closeSync, constants, openSync } from 'node:fs';
import { EngineError, hasCode } from '../../../config/errors.js';
import type { UblkExportOptions } from '../../../config/schemas/export.js';
import type { ControllerContext, ExportController, ExportDetails, ExportType, Remote } from '../export.js';
import { Channel } from './channel.js';
import { checkOptions, claimDevice } from './claim.js';
import { Control } from './control.js';
import { deleteDevice, type Device, persist } from './device.js';
import type { UblkServer } from './server.js';

type Context = ControllerContext<UblkExportOptions>;

class UblkController implements ExportController {
  private readonly path: string;
  private channel: Channel | undefined;

  constructor(
    private readonly context: Context,
    private readonly control: Control,
    private readonly servers: Remote<UblkServer>[],
    private readonly device: Device,
  ) {
    this.path = `/dev/ublkb${device.id}`;
  }

  async start(): Promise<void> {
    await this.serveQueues();
    await this.control.send('start', this.device.id, process.pid);
  }

  /** The kernel allows this once the last holder of the channel has let go, which it learns a little later. */
  async beginRecovery(): Promise<void> {
    const { control, device } = this;
    if (await persist(async () => (await control.attempt('startRecovery', device.id)) === 0)) return;
    throw new EngineError('EBUSY', `The kernel does not let go of ${this.path} for its recovery.`);
  }

  async finishRecovery(): Promise<void> {
    await this.serveQueues();
    await this.control.send('endRecovery', this.device.id, process.pid);
    this.context.log.info({}, `Took over ${this.path} and the requests that waited`);
  }

  describe(): ExportDetails {
    return { device: this.path };
  }

  /** Only users that claim the device show, such as a mounted file system. */
  countClients(): number {
    try {
      closeSync(openSync(this.path, constants.O_RDONLY | constants.O_EXCL));
      return 0;
    } catch (error) {
      return hasCode(error, 'EBUSY') ? 1 : 0;
    }
  }

  /** As it removes a device, the kernel writes back what its users and its file system have cached. */
  async collect(): Promise<void> {
    await Promise.all(this.servers.map((server) => server.call('expectRelease')));
    await this.control.attempt('stop', this.device.id);
  }

  async stop(): Promise<void> {
    const { control, device } = this;
    const released = closeAll(this.servers);
    await control.attempt('stop', device.id);
    await released;
    this.channel?.close();
    await deleteDevice(control, device.id);
    control.close();
  }

  abandon(): void {
    // The kernel sees the process end, and the next start frees the device's number.
  }

  private async serveQueues(): Promise<void> {
    const { servers, control } = this;
    const { fd, tables } = (this.channel = await Channel.open(this.device));
    const all = tables.map(({ record }, index) => ({ index, table: record }));
    for (const [place, server] of servers.entries()) {
      const queues = all.filter(({ index }) => index % servers.length === place);
      await server.call('serve', { fd, asIoctl: control.asIoctl, queues });
    }
  }
}

async function closeAll(servers: Remote<UblkServer>[]): Promise<void> {
  await Promise.allSettled(servers.map((server) => server.call('close')));
}

async function start(context: Context): Promise<ExportController> {
  checkOptions(context.options);
  const control = await Control.open();
  let servers: Remote<UblkServer>[] = [];
  let undo = async (): Promise<void> => {
    await closeAll(servers);
    control.close();
  };
  try {
    servers = await context.createServers<UblkServer>(undefined);
    const nodeBytes = await servers[0]!.call('sizeBytes');
    const { device, isHeld } = await claimDevice(control, context, nodeBytes, servers.length);
    const controller = new UblkController(context, control, servers, device);
    // Until this succeeds, a held device may be another daemon's to recover, and not ours to remove.
    if (isHeld) await controller.beginRecovery();
    undo = () => controller.stop();
    await (isHeld ? controller.finishRecovery() : controller.start());
    return controller;
  } catch (error) {
    await undo();
    throw error;
  }
}

export const ublkExport: ExportType<UblkExportOptions> = { start };
