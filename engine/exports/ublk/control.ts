import { closeSync, openSync, readdirSync } from 'node:fs';
import { basename } from 'node:path';
import { EngineError } from '../../../config/errors.js';
import { check, type Outcome } from '../../../native/index.js';
import { IoBuffer } from '../../aio/buffer.js';
import { Doorbell } from '../../aio/doorbell.js';
import { EventLoop } from '../../aio/event-loop.js';
import { NO_POLLING } from '../../aio/poll-budget.js';
import { Ring } from '../../aio/ring.js';
import { ThreadPool } from '../../aio/thread-pool.js';
import { openControlDevice, UBLK_CONTROL } from '../control-device.js';
import { ANY_DEVICE_ID, ControlCommand, ControlOperation, encodeOperation, NO_QUEUE } from './protocol.js';

const FEATURES_BYTES = 8;
/** The ioctl BLKFLSBUF. */
const FLUSH_BUFFERS = 0x1261;

/** /dev/ublk-control. It speaks only io_uring, and must work when IOThreads have died, so it has a ring of its own. */
export class Control {
  /** See `encodeOperation`. */
  asIoctl = true;
  /** The `DeviceFlag`s that the kernel lists, which it does from Linux 6.5. */
  features = 0;
  private readonly fd = openControlDevice(UBLK_CONTROL);
  private readonly doorbell = new Doorbell();
  private loop: EventLoop | undefined;
  private ring: Ring | undefined;
  private pool: ThreadPool | undefined;

  static async open(): Promise<Control> {
    const control = new Control();
    try {
      await control.connect();
      return control;
    } catch (error) {
      control.close();
      throw EngineError.from(error, 'Cannot use ublk');
    }
  }

  /** `argument` is the command's buffer, or its one number. */
  attempt(
    name: keyof typeof ControlOperation,
    deviceId: number,
    argument?: IoBuffer | number,
  ): Promise<Outcome> {
    const buffer = typeof argument === 'object' ? argument : undefined;
    const command = new Int32Array(ControlCommand.words);
    command[ControlCommand.deviceId] = deviceId;
    command[ControlCommand.queueAndLength] = NO_QUEUE | ((buffer?.length ?? 0) << 16);
    if (typeof argument === 'number') command.set([argument, argument / 2 ** 32], ControlCommand.value);
    const operation = encodeOperation(ControlOperation[name], ControlCommand.words, this.asIoctl);
    return new Promise((resolve) => {
      this.ring!.commandWithBuffer(this.fd, operation, command, ControlCommand.address, buffer, resolve);
    });
  }

  async send(
    name: keyof typeof ControlOperation,
    deviceId: number,
    argument?: IoBuffer | number,
  ): Promise<void> {
    check(
      await this.attempt(name, deviceId, argument),
      `The kernel refused "${name}" for ublk device ${deviceId}`,
    );
  }

  /** Has the kernel write what it caches for a block device, its partitions and the file systems on them. */
  async writeBack(path: string): Promise<void> {
    const pool = (this.pool ??= new ThreadPool(this.loop!));
    const flush = async (name: string): Promise<void> => {
      const fd = openSync(`/dev/${name}`, 'r');
      await pool.control(fd, FLUSH_BUFFERS, IoBuffer.allocate(0));
      closeSync(fd);
    };
    const disk = basename(path);
    const names = readdirSync('/dev').filter((name) => name === disk || name.startsWith(`${disk}p`));
    await Promise.allSettled(names.map(flush));
  }

  /** Cancels the commands that still wait. */
  close(): void {
    this.loop?.close();
    this.ring?.close();
    this.pool?.close();
    if (this.doorbell.eventFd !== 0) closeSync(this.doorbell.eventFd);
    closeSync(this.fd);
  }

  private async connect(): Promise<void> {
    this.loop = new EventLoop(this.doorbell.install(), NO_POLLING);
    this.ring = new Ring(this.loop);
    if (!this.ring.supportsCommands) throw new EngineError('ENOSYS', 'it needs Linux 6.1 or newer');
    const features = IoBuffer.allocate(FEATURES_BYTES);
    this.asIoctl = (await this.attempt('getFeatures', ANY_DEVICE_ID, features)) === 0;
    this.features = features.getU32(0);
  }
}
