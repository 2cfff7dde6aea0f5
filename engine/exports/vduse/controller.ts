import { EngineError } from '../../../config/errors.js';
import type { VduseBlkExportOptions } from '../../../config/schemas/export.js';
import { Watcher } from '../../aio/watcher.js';
import type { ControllerContext, ExportController, ExportDetails, ExportType, Remote } from '../export.js';
import type { DeviceOptions } from '../virtio/device.js';
import { Device } from './device.js';
import { createMappingList, type MappingList, unmapAll } from './memory.js';
import { Message, MessageType, Reply, Result, STATUS_DRIVER_OK } from './protocol.js';
import type { VduseServer } from './server.js';

type Context = ControllerContext<VduseBlkExportOptions>;

/** Answers the kernel's messages, one at a time. Each that concerns the queues stops them all and starts them again. */
class VduseController implements ExportController {
  private readonly mappings: MappingList[];
  /** Where each queue stood when it last stopped. */
  private readonly reached = new Map<number, number>();
  private messages: Watcher | undefined;
  private turn: Promise<unknown> = Promise.resolve();

  constructor(
    private readonly context: Context,
    private readonly servers: Remote<VduseServer>[],
    private readonly device: Device,
  ) {
    this.mappings = servers.map(createMappingList);
  }

  async serve(): Promise<void> {
    if (this.device.journal.hasDriver) this.context.log.info({}, 'Taking over a VDUSE device that is in use');
    await this.servers[0]!.call('announceSize', this.device.fd);
    await this.startQueues();
    this.messages = new Watcher(this.device.fd, this.onMessage);
  }

  describe(): ExportDetails {
    return {};
  }

  countClients(): number {
    return this.device.journal.hasDriver ? 1 : 0;
  }

  async stop(): Promise<void> {
    this.messages?.close();
    await this.turn;
    await closeAll(this.servers);
    this.mappings.forEach(unmapAll);
    if (this.device.close()) return;
    const { log, options } = this.context;
    log.warn(
      {},
      `VDUSE device "${options.name}" is still on the vDPA bus. Its users wait until it is exported again.`,
    );
  }

  abandon(): void {
    // The next export of this name takes the device over, or replaces it.
  }

  private readonly onMessage = (): void => {
    try {
      const message = this.device.receive();
      if (message !== undefined) this.turn = this.turn.then(() => this.answer(message)).catch(this.report);
    } catch (error) {
      this.messages?.close();
      this.report(error);
    }
  };

  private readonly report = (error: unknown): void => {
    this.context.log.warn({}, EngineError.from(error, 'Cannot answer the VDUSE driver').message);
  };

  private async answer(message: Buffer): Promise<void> {
    const reply = Buffer.alloc(Reply.bytes);
    reply.writeUInt32LE(message.readUInt32LE(Message.id), Reply.id);
    try {
      await this.obey(message, reply);
    } catch (error) {
      reply.writeUInt32LE(Result.failed, Reply.result);
      this.report(error);
    }
    this.device.send(reply);
  }

  private async obey(message: Buffer, reply: Buffer): Promise<void> {
    const type = message.readUInt32LE(Message.type);
    if (type === MessageType.setStatus) return this.setStatus(message.readUInt8(Message.status));
    if (type !== MessageType.updateMemory && type !== MessageType.getQueueState) {
      throw new EngineError('ENOTSUP', `message ${type} is unknown`);
    }
    await this.stopQueues();
    if (type === MessageType.getQueueState) {
      const queue = message.readUInt32LE(Message.queue);
      reply.writeUInt32LE(queue, Reply.queue);
      reply.writeUInt16LE(this.reached.get(queue) ?? 0, Reply.nextAvailable);
    }
    await this.startQueues();
  }

  private async setStatus(status: number): Promise<void> {
    const { journal } = this.device;
    if ((status & STATUS_DRIVER_OK) === 0) {
      await this.stopQueues();
      journal.endDriver();
      this.reached.clear();
    } else if (!journal.hasDriver) {
      journal.beginDriver();
      await this.startQueues();
    }
  }

  private async startQueues(): Promise<void> {
    const { device, servers, context } = this;
    const { fd, journal } = device;
    if (!journal.hasDriver) return;
    const features = device.acceptedFeatures();
    const all = device
      .connectQueues()
      .map((queue) => ({
        ...queue,
        journalOffset: journal.offsetOf(queue.index),
        journalBytes: journal.queueBytes,
      }));
    for (const [place, server] of servers.entries()) {
      const queues = all.filter(({ index }) => index % servers.length === place);
      const share = {
        fd,
        features,
        mappings: this.mappings[place]!,
        journal: journal.mapping.record,
        queues,
      };
      // A driver may take the rings' memory away before it resets the device, or give it back later.
      for (const problem of await server.call('start', share)) context.log.info({}, problem);
    }
  }

  /** The driver's memory is unmapped only after the requests that use it have finished. */
  private async stopQueues(): Promise<void> {
    const stopped = await Promise.all(this.servers.map((server) => server.call('stop')));
    for (const [queue, nextAvailable] of stopped.flat()) this.reached.set(queue, nextAvailable);
    this.mappings.forEach(unmapAll);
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

export const vduseBlkExport: ExportType<VduseBlkExportOptions> = { start };
