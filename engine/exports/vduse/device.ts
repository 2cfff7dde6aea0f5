import { closeSync, constants as fileConstants, openSync, readSync, writeSync } from 'node:fs';
import { constants } from 'node:os';
import { EngineError, hasCode } from '../../../config/errors.js';
import { check, native } from '../../../native/index.js';
import { PAGE_BYTES } from '../../aio/buffer.js';
import { Feature } from '../../virtio/layout.js';
import { openControlDevice, VDUSE_CONTROL } from '../control-device.js';
import { configSpace, deviceFeatures } from '../virtio/config.js';
import { type DeviceSettings, Journal } from './journal.js';
import { BLOCK_DEVICE_ID, Creation, Ioctl, Message, NAME_BYTES, QueueInfo, QueueLimit } from './protocol.js';

/** A queue that the driver has set up. */
export interface QueueState {
  index: number;
  size: number;
  addresses: { descriptors: number; available: number; used: number };
  nextAvailable: number;
  kickFd: number;
}

/** Runs `use` with the control device. */
function withControl<T>(use: (fd: number) => T): T {
  const fd = openControlDevice(VDUSE_CONTROL);
  try {
    check(native.control(fd, Ioctl.setVersion, new Uint8Array(8)), 'The kernel refused version 0 of VDUSE');
    return use(fd);
  } finally {
    closeSync(fd);
  }
}

/** The kernel refuses while a process serves the device, or while it is on the vDPA bus. */
function destroy(name: string): boolean {
  const argument = Buffer.alloc(NAME_BYTES);
  argument.write(name);
  return withControl((fd) => native.control(fd, Ioctl.destroy, argument)) === 0;
}

/** Returns false if there is a device of that name. */
function create(name: string, settings: DeviceSettings, sizeBytes: number): boolean {
  const { queueCount, queueSize, blockBytes, writable } = settings;
  const config = configSpace({ sizeBytes, blockBytes, queueCount, maxSegments: queueSize - 2 });
  const head = Buffer.alloc(Creation.bytes);
  head.write(name, Creation.name);
  head.writeUInt32LE(BLOCK_DEVICE_ID, Creation.deviceId);
  head.writeBigUInt64LE(deviceFeatures(writable) | Feature.accessPlatform, Creation.features);
  head.writeUInt32LE(queueCount, Creation.queueCount);
  head.writeUInt32LE(PAGE_BYTES, Creation.ringAlignment);
  head.writeUInt32LE(config.length, Creation.configLength);
  const outcome = withControl((fd) => native.control(fd, Ioctl.create, Buffer.concat([head, config])));
  return outcome !== -constants.errno.EEXIST && check(outcome, `Cannot create VDUSE device "${name}"`) === 0;
}

function openDevice(name: string): number {
  try {
    return openSync(`/dev/vduse/${name}`, fileConstants.O_RDWR | fileConstants.O_NONBLOCK);
  } catch (error) {
    if (!hasCode(error, 'EBUSY')) throw EngineError.from(error, `Cannot open /dev/vduse/${name}`);
    throw new EngineError('EBUSY', `VDUSE device "${name}" is already being served. Choose another name.`);
  }
}

/** The kernel's side of one VDUSE device. */
export class Device {
  private readonly kickFds: number[] = [];

  private constructor(
    private readonly name: string,
    private readonly settings: DeviceSettings,
    readonly fd: number,
    readonly journal: Journal,
  ) {}

  /** Creates the device, or takes over one that an earlier daemon left on the vDPA bus. */
  static open(name: string, settings: DeviceSettings, sizeBytes: number): Device {
    const isNew = create(name, settings, sizeBytes) || (destroy(name) && create(name, settings, sizeBytes));
    let fd;
    try {
      fd = openDevice(name);
      for (let index = 0; isNew && index < settings.queueCount; index++) {
        const limit = Buffer.alloc(QueueLimit.bytes);
        limit.writeUInt32LE(index, QueueLimit.index);
        limit.writeUInt16LE(settings.queueSize, QueueLimit.maxSize);
        check(native.control(fd, Ioctl.limitQueue, limit), `Cannot set up VDUSE device "${name}"`);
      }
      return new Device(
        name,
        settings,
        fd,
        isNew ? Journal.create(name, settings) : Journal.reopen(name, settings),
      );
    } catch (error) {
      if (fd !== undefined) closeSync(fd);
      if (isNew) destroy(name);
      throw error;
    }
  }

  /** The kernel's next message, if one waits. It repeats those that a daemon left unanswered. */
  receive(): Buffer | undefined {
    const message = Buffer.alloc(Message.bytes);
    try {
      return readSync(this.fd, message) === message.length ? message : undefined;
    } catch (error) {
      if (hasCode(error, 'EAGAIN')) return undefined;
      throw error;
    }
  }

  send(reply: Buffer): void {
    writeSync(this.fd, reply);
  }

  acceptedFeatures(): bigint {
    const features = new BigUint64Array(1);
    check(native.control(this.fd, Ioctl.getFeatures, features), "Cannot read the driver's features");
    return features[0]!;
  }

  /** Finds the queues that are ready, and has the kernel pass on their kicks. */
  connectQueues(): QueueState[] {
    const indexes = Array.from({ length: this.settings.queueCount }, (_, index) => index);
    return indexes.flatMap((index) => this.connectQueue(index) ?? []);
  }

  /** Returns whether the device is gone. One that is on the vDPA bus stays, with its journal, for the next daemon. */
  close(): boolean {
    this.journal.mapping.unmap();
    for (const fd of [this.fd, ...Object.values(this.kickFds)]) closeSync(fd);
    if (!destroy(this.name)) return false;
    Journal.remove(this.name);
    return true;
  }

  private connectQueue(index: number): QueueState | undefined {
    const action = `Cannot connect to queue ${index}`;
    const info = Buffer.alloc(QueueInfo.bytes);
    info.writeUInt32LE(index, QueueInfo.index);
    check(native.control(this.fd, Ioctl.getQueue, info), action);
    if (info.readUInt8(QueueInfo.ready) === 0) return undefined;
    const size = info.readUInt32LE(QueueInfo.size);
    if (size > this.settings.queueSize)
      throw new EngineError('EINVAL', `${action}: ${size} is over queue-size`);
    const kickFd = (this.kickFds[index] ??= check(native.createEventFd(), action));
    check(native.control(this.fd, Ioctl.setKickFd, Int32Array.of(index, kickFd)), action);
    const address = (part: keyof QueueState['addresses']): number =>
      Number(info.readBigUInt64LE(QueueInfo[part]));
    return {
      index,
      size,
      addresses: {
        descriptors: address('descriptors'),
        available: address('available'),
        used: address('used'),
      },
      nextAvailable: info.readUInt16LE(QueueInfo.nextAvailable),
      kickFd,
    };
  }
}
