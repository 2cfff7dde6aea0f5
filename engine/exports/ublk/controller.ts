import { closeSync, constants, openSync } from 'node:fs';
import { setTimeout } from 'node:timers/promises';
import { EngineError, hasCode } from '../../../config/errors.js';
import type { UblkExportOptions } from '../../../config/schemas/export.js';
import type { ControllerContext, ExportController, ExportDetails, ExportType, Remote } from '../export.js';
import { Channel } from './channel.js';
import { checkOptions, claimDevice } from './claim.js';
import { Control } from './control.js';
import { deleteDevice, type Device, persist } from './device.js';
import { DeviceFlag } from './protocol.js';
import { resizeDevice, sizeHoldFor } from './resize.js';
import type { QueueShare, UblkServer } from './server.js';

type Context = ControllerContext<UblkExportOptions>;

const RELEASE_WAIT_MS = 10_000;

class UblkController implements ExportController {
  private readonly path: string;
  /** A thread's death can make `stop` overtake `collect`. */
  private isStopping = false;
  /** Some kernels crash when they are asked to resize a stopped device, so stopping ends and awaits this. */
  private resizing: Promise<void> | undefined;
  private followsSize = true;
  private channel: Channel | undefined;
  /** Each resolves once the kernel holds no slot of one server, or that server's thread has died. */
  private readonly releases: Promise<void>[] = [];
  /** The positions of the servers whose threads have died. */
  private readonly lost = new Set<number>();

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

  /** Runs until the export stops, or a thread dies, which a device that can be resized does not survive. */
  async followSize(nodeBytes: number): Promise<void> {
    const { options, log } = this.context;
    const device = { id: this.device.id, blockBytes: options['logical-block-size'] };
    for (let knownBytes = nodeBytes; ;) {
      const sizeBytes = await this.servers[0]!.call('nextSize', knownBytes).catch(() => undefined);
      if (sizeBytes === undefined || !this.followsSize) return;
      await (this.resizing = resizeDevice(this.control, device, sizeBytes, log));
      knownBytes = sizeBytes;
    }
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

  /** As it removes a device, the kernel writes back what is cached for it. With recovery, it fails those writes. */
  async collect(): Promise<void> {
    await this.stopFollowingSize();
    if (this.context.options.recovery) await this.control.writeBack(this.path);
    await Promise.allSettled(this.servers.map((server) => server.call('expectRelease')));
    if (this.isStopping) return;
    await this.control.attempt('stop', this.device.id);
  }

  suspend(position: number): void {
    this.lost.add(position);
    this.followsSize = false;
  }

  /** The kernel ties a queue to a thread, and recovers only whole devices, so every thread starts afresh. */
  async resume(position: number): Promise<void> {
    const { control, device } = this;
    if (!this.context.options.recovery) {
      throw new EngineError('ENOTSUP', 'without recovery=on, a ublk device ends with its thread');
    }
    this.lost.delete(position);
    if (this.lost.size > 0) return;
    // Older kernels hand all slots back by themselves, and newer ones when asked.
    if ((control.features & DeviceFlag.quiesce) !== 0)
      await control.attempt('quiesce', device.id, RELEASE_WAIT_MS);
    const released = Promise.all(this.releases.splice(0));
    if (
      (await Promise.race([released, setTimeout(RELEASE_WAIT_MS, undefined, { ref: false })])) === undefined
    ) {
      throw new EngineError('ETIMEDOUT', `the kernel does not hand back the queues of ${this.path}`);
    }
    this.channel?.close();
    this.channel = undefined;
    await this.beginRecovery();
    await this.finishRecovery();
  }

  async stop(): Promise<void> {
    const { control, device } = this;
    this.isStopping = true;
    const released = closeAll(this.servers);
    await this.stopFollowingSize();
    await control.attempt('stop', device.id);
    await released;
    this.channel?.close();
    await deleteDevice(control, device.id);
    control.close();
  }

  abandon(): void {
    // The kernel sees the process end, and the next start frees the device's number.
  }

  private async stopFollowingSize(): Promise<void> {
    this.followsSize = false;
    await this.resizing;
  }

  private async serveQueues(): Promise<void> {
    const { servers, control } = this;
    const { fd, tables } = (this.channel = await Channel.open(this.device));
    const recoverablePath = this.context.options.recovery ? this.path : undefined;
    const all = tables.map(({ record }, index) => ({ index, table: record }));
    for (const [place, server] of servers.entries()) {
      const queues = all.filter(({ index }) => index % servers.length === place);
      await this.serveShare(server, { fd, asIoctl: control.asIoctl, recoverablePath, queues });
    }
  }

  /**
   * The ring stays open until a dying thread is quite gone. If the kernel tears it down earlier, Linux 6.12 may still
   * hand that thread a request after it has taken the others back, and then waits for that one until the next boot.
   */
  private async serveShare(server: Remote<UblkServer>, share: QueueShare): Promise<void> {
    const held = await server.call('reserve', share);
    const letGo = (): void => {
      closeSync(held.ringFd);
    };
    try {
      await server.call('serve', share);
    } finally {
      this.releases.push(server.call('released').then(letGo, letGo));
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
    const hold = sizeHoldFor(control, context.options.recovery);
    if (hold !== undefined) context.holdSize(hold);
    servers = await context.createServers<UblkServer>(undefined);
    const nodeBytes = await servers[0]!.call('sizeBytes');
    const { device, isHeld } = await claimDevice(control, context, nodeBytes, servers.length);
    const controller = new UblkController(context, control, servers, device);
    // Until this succeeds, a held device may be another daemon's to recover, and not ours to remove.
    if (isHeld) await controller.beginRecovery();
    undo = () => controller.stop();
    await (isHeld ? controller.finishRecovery() : controller.start());
    if (!context.options.recovery) void controller.followSize(nodeBytes);
    return controller;
  } catch (error) {
    await undo();
    throw error;
  }
}

export const ublkExport: ExportType<UblkExportOptions> = {
  start,
  savesChanges: (options) => options.recovery,
};
