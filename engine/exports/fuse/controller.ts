import { setTimeout } from 'node:timers/promises';
import { EngineError } from '../../../config/errors.js';
import type { FuseExportOptions } from '../../../config/schemas/export.js';
import type { ControllerContext, ExportController, ExportDetails, ExportType, Remote } from '../export.js';
import { createAttributeMemory } from './attributes.js';
import { Connection } from './connection.js';
import { ENABLE_URING_COMMAND, fuseUringSupport, possibleCpuCount } from './host.js';
import { mount, type Mount, unmount, unmountNow } from './mount.js';
import { prepareMountPoint } from './mount-point.js';
import type { FuseServer, FuseSetup, Share, ShareMemory } from './server.js';

type Context = ControllerContext<FuseExportOptions>;

const DEFAULT_DEPTH = 64;
/** Ring entries per export, of 1 MiB each. */
const Entries = { byDefault: 256, atMost: 4096 } as const;
/** How long stopping waits for the kernel to hand back the ring entries. */
const RELEASE_WAIT_MS = 250;

/** FUSE-over-io_uring failed after the kernel was told to use it, so that mount cannot be saved. */
class RingSetupError extends EngineError {}

class FuseController implements ExportController {
  private readonly connection: Connection;
  private servers: Remote<FuseServer>[] = [];
  /** By position. With more servers than ring queues, the last have none. */
  private readonly shares: [Share, ShareMemory][] = [];
  /** The positions whose shares no thread serves. */
  private readonly lost = new Set<number>();
  /** Those that were taken over, and whose queues may still hold requests from the time between. */
  private readonly unprodded = new Set<number>();
  private overIoUring = false;
  /** The kernel is known to have had entries on all queues at once. Until then it holds every request back. */
  private isRingReady = false;

  constructor(
    private readonly context: Context,
    private readonly mounted: Mount,
    private readonly passthroughFd: number | undefined,
  ) {
    this.connection = new Connection(mounted.fd);
  }

  async serve(ioUring: FuseExportOptions['io-uring']): Promise<void> {
    const { options, log } = this.context;
    const setup: FuseSetup = {
      attributeMemory: createAttributeMemory(options.writable),
      backingId: new Int32Array(new SharedArrayBuffer(4)),
      growable: options.growable,
      allowOther: this.mounted.allowOther,
    };
    this.servers = await this.context.createServers<FuseServer>(setup);
    const offered = this.connection.receiveInit();
    const problem = ioUring === 'off' ? undefined : await this.findRingProblem(offered);
    if (problem !== undefined && ioUring === 'on')
      throw new EngineError('ENOTSUP', `Cannot use io-uring=on: ${problem}`);
    if (problem !== undefined) log.info({}, `Serving over /dev/fuse: ${problem}`);
    this.overIoUring = ioUring !== 'off' && problem === undefined;
    this.connection.answerInit(this.overIoUring, this.passthroughFd !== undefined);
    if (this.passthroughFd !== undefined)
      setup.backingId[0] = this.connection.passThroughTo(this.passthroughFd);
    await (this.overIoUring ? this.serveRing() : this.serveDevice());
  }

  describe(): ExportDetails {
    return { transport: this.overIoUring ? 'io-uring' : 'dev-fuse' };
  }

  async collect(): Promise<void> {
    if (this.context.options.writable) await this.connection.writeBack();
  }

  suspend(position: number): void {
    this.lost.add(position);
    this.unprodded.delete(position);
  }

  async resume(position: number): Promise<void> {
    const { servers, shares, unprodded } = this;
    const share = shares[position];
    this.lost.delete(position);
    if (share === undefined) return;
    unprodded.add(position);
    await servers[position]!.call('takeOver', ...share);
    if (!this.overIoUring || !(await this.checkRingReady())) return;
    // One that has died meanwhile is resumed again.
    await Promise.allSettled([...unprodded].map((one) => servers[one]!.call('prod', shares[one]![0])));
    unprodded.clear();
  }

  async stop(): Promise<void> {
    try {
      await unmount(this.mounted);
    } finally {
      // Only root can end a connection that a client keeps open. Otherwise it ends with that client, or with us.
      await Promise.race([this.release(), setTimeout(RELEASE_WAIT_MS, undefined, { ref: false })]);
    }
  }

  abandon(): void {
    unmountNow(this.mounted);
  }

  private async release(): Promise<void> {
    await Promise.all(this.servers.map((_, position) => this.finish(position)));
    await Promise.allSettled(this.servers.map((server) => server.call('close')));
    this.connection.close();
  }

  /** The survivors' entries keep the connection up, so one of them must answer on a dead thread's queues as well. */
  private async finish(position: number): Promise<void> {
    if (!this.lost.has(position) && (await succeeds(this.servers[position]!.call('finish')))) return;
    const share = this.shares[position];
    if (share === undefined || share[0].ringDepth === 0) return;
    for (const server of this.servers)
      if (await succeeds(server.call('finishFor', ...share, this.isRingReady))) return;
  }

  /** A server that still answers after the last has registered its entries had its own in place at that moment. */
  private async checkRingReady(): Promise<boolean> {
    const ask = (position: number): Promise<boolean> =>
      this.servers[position]!.call('isServing').catch(() => false);
    return (this.isRingReady ||= (await Promise.all([...this.shares.keys()].map(ask))).every(Boolean));
  }

  private async findRingProblem(offered: boolean): Promise<string | undefined> {
    if (!offered) {
      return fuseUringSupport() === 'missing'
        ? `this kernel lacks FUSE-over-io_uring. It needs Linux 6.14 or newer, and then: ${ENABLE_URING_COMMAND}`
        : `FUSE-over-io_uring is switched off. Switch it on with: ${ENABLE_URING_COMMAND}`;
    }
    const problems = await Promise.all(this.servers.map((server) => server.call('findRingProblem')));
    return problems.find((problem) => problem !== undefined);
  }

  private async serveRing(): Promise<void> {
    const { servers } = this;
    const queues = Array.from({ length: possibleCpuCount() }, (_, queue) => queue);
    const fitting = Math.max(1, Math.floor(Entries.byDefault / queues.length));
    const depth = this.context.options['queue-depth'] ?? Math.min(DEFAULT_DEPTH, fitting);
    if (depth > 1 && depth * queues.length > Entries.atMost) {
      const most = Math.max(1, Math.floor(Entries.atMost / queues.length));
      throw new EngineError(
        'EINVAL',
        `With ${queues.length} possible CPUs, queue-depth may be ${most} at most.`,
      );
    }
    try {
      for (let position = 0; position < Math.min(servers.length, queues.length); position++) {
        await this.assign(position, {
          queues: queues.filter((queue) => queue % servers.length === position),
          ringDepth: depth,
          // Interrupts, and the news of an unmount, still come through the device.
          deviceDepth: position === 0 ? 1 : 0,
        });
      }
    } catch (error) {
      const { code, message } = EngineError.from(error);
      throw new RingSetupError(code, message);
    }
    await this.checkRingReady();
  }

  private async serveDevice(): Promise<void> {
    const deviceDepth = this.context.options['queue-depth'] ?? DEFAULT_DEPTH;
    for (const position of this.servers.keys())
      await this.assign(position, { queues: [], ringDepth: 0, deviceDepth });
  }

  private async assign(position: number, work: Omit<Share, 'fd'>): Promise<void> {
    const { connection } = this;
    const server = this.servers[position]!;
    const share = { ...work, fd: position === 0 ? connection.fd : connection.clone() };
    this.shares[position] = [share, await server.call('reserve', share)];
    await server.call('serve', share);
  }
}

function succeeds(call: Promise<void>): Promise<boolean> {
  return call.then(
    () => true,
    () => false,
  );
}

async function start(context: Context): Promise<ExportController> {
  const { options, node } = context;
  if (options.growable && options.writable && !node.resizable) {
    throw new EngineError('ENOTSUP', `Node "${node.name}" has a fixed size, so growable=on cannot work.`);
  }
  const passthrough = options.passthrough === true;
  const conflict = (['growable', 'writethrough'] as const).find((name) => passthrough && options[name]);
  if (conflict !== undefined)
    throw new EngineError(
      'EINVAL',
      `${conflict}=on cannot work with passthrough=on, since the engine sees no write.`,
    );
  return mountAndServe(context, options['io-uring'], passthrough ? context.bypassNode() : undefined);
}

async function mountAndServe(
  context: Context,
  ioUring: FuseExportOptions['io-uring'],
  passthroughFd: number | undefined,
): Promise<ExportController> {
  const { options, log } = context;
  const path = await prepareMountPoint(options.mountpoint, log);
  const controller = new FuseController(context, await mount(path, options['allow-other']), passthroughFd);
  try {
    await controller.serve(ioUring);
    return controller;
  } catch (error) {
    await controller.stop();
    if (!(error instanceof RingSetupError && ioUring === 'auto')) throw error;
    log.warn({}, `Serving over /dev/fuse: ${error.message}`);
    return mountAndServe(context, 'off', passthroughFd);
  }
}

export const fuseExport: ExportType<FuseExportOptions> = {
  // An image may lie under its own dead mount.
  async prepare({ mountpoint }, log) {
    await prepareMountPoint(mountpoint, log);
  },
  start,
};
