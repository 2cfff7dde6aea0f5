import { EngineError } from '../../../config/errors.js';
import type { Logger } from '../../../config/logger.js';
import { Watcher } from '../../aio/watcher.js';
import type { Device } from './device.js';
import { createMappingList, type MappingList, unmapAll } from './memory.js';
import { Message, MessageType, Reply, Result, STATUS_DRIVER_OK } from './protocol.js';
import type { ShareHost } from './share.js';

/** `run` is repeated if a pause interrupts it. */
interface Task {
  run(): Promise<void>;
  finish?(succeeded: boolean): void;
}

/**
 * Answers the kernel's messages, one at a time. Each that concerns the queues stops them all and starts them again,
 * and the journal carries over whatever was left unfinished.
 */
export class Session {
  private readonly mappings: MappingList[];
  /** Where each queue stood when it last stopped. */
  private readonly reached = new Map<number, number>();
  private readonly messages: Watcher;
  /** The kernel waits for each answer, so there are few. */
  private readonly tasks: Task[] = [];
  private turn = Promise.resolve();
  private pauseCount = 0;
  private isPaused = true;

  /** It starts paused. */
  constructor(
    private readonly device: Device,
    private hosts: ShareHost[],
    private readonly log: Logger,
  ) {
    this.mappings = hosts.map(createMappingList);
    this.messages = new Watcher(device.fd, this.onMessage);
  }

  /** Makes messages wait. Resolves once no call to a host is under way. */
  pause(): Promise<void> {
    this.isPaused = true;
    this.pauseCount++;
    return this.turn;
  }

  /** Starts the queues. Other `hosts` may be no more than the first, which must have stopped. */
  resume(hosts = this.hosts): Promise<void> {
    this.hosts = hosts;
    this.isPaused = false;
    return this.enqueue({ run: () => this.stopQueues().then(() => this.startQueues()) });
  }

  /** It must be paused, and its hosts stopped. The kernel repeats unanswered messages to the next daemon. */
  close(): void {
    this.messages.close();
    this.mappings.forEach(unmapAll);
  }

  private readonly onMessage = (): void => {
    try {
      const message = this.device.receive();
      if (message !== undefined) void this.enqueue(this.taskFor(message));
    } catch (error) {
      this.messages.close();
      this.report(error);
    }
  };

  private report(error: unknown): void {
    this.log.warn({}, EngineError.from(error, 'Cannot serve the VDUSE driver').message);
  }

  private enqueue(task: Task): Promise<void> {
    this.tasks.push(task);
    return (this.turn = this.turn.then(() => this.runTasks()));
  }

  private async runTasks(): Promise<void> {
    for (let task; !this.isPaused && (task = this.tasks[0]) !== undefined;) {
      const { pauseCount } = this;
      const [outcome] = await Promise.allSettled([task.run()]);
      if (this.pauseCount !== pauseCount) continue;
      this.tasks.shift();
      if (outcome.status === 'rejected') this.report(outcome.reason);
      task.finish?.(outcome.status === 'fulfilled');
    }
  }

  private taskFor(message: Buffer): Task {
    const reply = Buffer.alloc(Reply.bytes);
    reply.writeUInt32LE(message.readUInt32LE(Message.id), Reply.id);
    return {
      run: () => this.obey(message, reply),
      finish: (succeeded) => {
        reply.writeUInt32LE(succeeded ? Result.ok : Result.failed, Reply.result);
        try {
          this.device.send(reply);
        } catch (error) {
          this.report(error);
        }
      },
    };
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
    const { device, hosts } = this;
    const { fd, journal } = device;
    if (!journal.hasDriver) return;
    const features = device.acceptedFeatures();
    const all = device.connectQueues().map((queue) => ({
      ...queue,
      journalOffset: journal.offsetOf(queue.index),
      journalBytes: journal.queueBytes,
    }));
    for (const [place, host] of hosts.entries()) {
      const queues = all.filter(({ index }) => index % hosts.length === place);
      const share = {
        fd,
        features,
        mappings: this.mappings[place]!,
        journal: journal.mapping.record,
        queues,
      };
      // A driver may take the rings' memory away before it resets the device, or give it back later.
      for (const problem of await host.start(share)) this.log.info({}, problem);
    }
  }

  /** The driver's memory is unmapped only after the requests that use it have finished. */
  private async stopQueues(): Promise<void> {
    const stopped = await Promise.all(this.hosts.map((host) => host.stop()));
    for (const [queue, nextAvailable] of stopped.flat()) this.reached.set(queue, nextAvailable);
    this.mappings.forEach(unmapAll);
  }
}
