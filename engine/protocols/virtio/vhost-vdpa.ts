import * as fs from 'node:fs';
import { constants } from 'node:os';
import { promisify } from 'node:util';
import { EngineError, hasCode } from '../../../config/errors.js';
import { check, native, type Outcome } from '../../../native/index.js';
import { IoBuffer, PAGE_BYTES } from '../../aio/buffer.js';
import type { ThreadPool } from '../../aio/thread-pool.js';
import { alignUp } from '../../block/offsets.js';
import { Config } from '../../virtio/layout.js';
import type { Holdings } from './holdings.js';
import { bits, ringAddresses, ringState, structure } from './structures.js';
import type { Offer, QueuePlace, Transport } from './transport.js';

const open = promisify(fs.open);
const write = promisify(fs.write);
const { O_RDWR, O_NONBLOCK, O_NOCTTY } = fs.constants;
const ACCESS_MODE = 3;

const Ioctl = {
  getFeatures: 0x8008af00,
  setFeatures: 0x4008af00,
  setOwner: 0xaf01,
  setRingSize: 0x4008af10,
  setRingAddresses: 0x4028af11,
  setRingBase: 0x4008af12,
  setRingKick: 0x4008af20,
  setRingCall: 0x4008af21,
  setBackendFeatures: 0x4008af25,
  getDeviceId: 0x8004af70,
  getStatus: 0x8001af71,
  setStatus: 0x4001af72,
  getConfig: 0x8008af73,
  setRingEnable: 0x4008af75,
  getMaxRingSize: 0x8002af76,
  getAddressRange: 0x8010af78,
  getConfigSize: 0x8004af79,
} as const;

const BLOCK_DEVICE_ID = 2;
const Status = { reset: 0, found: 1 | 2, driverOk: 4, featuresOk: 8 } as const;
const ConfigRead = { length: 4, data: 8 } as const;
const ADDRESS_RANGE_BYTES = 16;
const LEAST_BASE_ADDRESS = 0x100000;

/** `struct vhost_msg_v2`, which maps memory for the device, and the backend feature that stands for it. */
const MapMessage = { version: 0, deviceAddress: 8, size: 16, address: 24, access: 32, type: 33, bytes: 72 };
const MAP_MESSAGE_VERSION = 2;
const BACKEND_MAP_MESSAGES = 1n << 1n;
const MapType = { update: 2, invalidate: 3 } as const;
const READ_AND_WRITE = 3;

/** Waits for the device, so it is not for an IOThread. */
export function resetDevice(fd: number): void {
  native.control(fd, Ioctl.setStatus, Uint8Array.of(Status.reset));
}

/** The kernel's /dev/vhost-vdpa-N. Any call may wait for the device, so none is made on this thread. */
export class VhostVdpaTransport implements Transport {
  // The kernel locks all of it for a hardware device, and the usual limit on that is 8 MiB.
  readonly slotCount = 32;
  readonly slotBytes = 128 * 1024;
  private readonly argument = IoBuffer.allocate(PAGE_BYTES);
  private fd = -1;
  private isOurs = false;
  private shared: { memory: IoBuffer; baseAddress: number } | undefined;

  constructor(
    private readonly pool: ThreadPool,
    private readonly holdings: Holdings,
    private readonly path: string,
    private readonly fdset: readonly number[] | undefined,
  ) {}

  async connect(): Promise<Offer> {
    this.fd = this.holdings.holdFd('device', await this.openDescriptor());
    if ((await this.attempt('getDeviceId')) < 0)
      throw new EngineError('ENOTTY', 'it is not a vhost-vdpa device');
    if (this.argument.getU32(0) !== BLOCK_DEVICE_ID) throw new EngineError('ENODEV', 'it is not a disk');
    await this.takeOver();
    await this.call('setBackendFeatures', bits(BACKEND_MAP_MESSAGES));
    await this.setStatus(Status.reset);
    await this.setStatus(Status.found);
    const first = Number(
      (await this.call('getAddressRange', Buffer.alloc(ADDRESS_RANGE_BYTES))).readBigUInt64LE(),
    );
    if (first > Number.MAX_SAFE_INTEGER / 2)
      throw new EngineError('ENOTSUP', 'its addresses start above 2^52');
    return {
      features: (await this.call('getFeatures')).readBigUInt64LE(),
      maxQueueSize: (await this.call('getMaxRingSize')).readUInt16LE(),
      baseAddress: alignUp(Math.max(first, LEAST_BASE_ADDRESS), PAGE_BYTES),
    };
  }

  async negotiate(features: bigint): Promise<Buffer> {
    await this.call('setFeatures', bits(features));
    await this.setStatus(Status.found | Status.featuresOk);
    if (!(await this.hasStatus(Status.featuresOk)))
      throw new EngineError('EPROTO', 'it refused its own features');
    // Linux before 5.19 cannot tell.
    const length = (await this.attempt('getConfigSize')) < 0 ? Config.bytes : this.argument.getU32(0);
    const access = Buffer.alloc(ConfigRead.data + Config.bytes);
    access.writeUInt32LE(Math.min(length, Config.bytes), ConfigRead.length);
    return (await this.call('getConfig', access)).subarray(ConfigRead.data);
  }

  async share(_fd: number, memory: IoBuffer, baseAddress: number): Promise<void> {
    this.shared = { memory, baseAddress };
    // An fdset's descriptor may still have the mapping of a thread that died.
    await this.map(MapType.invalidate).catch(() => undefined);
    await this.map(MapType.update).catch((error: unknown) => {
      const hint = hasCode(error, 'ENOMEM') ? ' (raise the limit on locked memory, ulimit -l)' : '';
      throw EngineError.from(error, `cannot share memory with it${hint}`);
    });
  }

  async start(queue: QueuePlace): Promise<void> {
    await this.call('setRingSize', ringState(queue.size));
    await this.call('setRingBase', ringState(0));
    await this.call('setRingAddresses', ringAddresses(queue));
    await this.call('setRingCall', ringState(queue.callFd));
    await this.call('setRingKick', ringState(queue.kickFd));
    await this.call('setRingEnable', ringState(1));
    await this.setStatus(Status.found | Status.featuresOk | Status.driverOk);
    if (!(await this.hasStatus(Status.driverOk))) throw new EngineError('EIO', 'it did not start');
  }

  /** Closing the descriptor is not enough, since an fdset may keep the file open. */
  async close(): Promise<void> {
    if (this.isOurs) await this.attempt('setStatus', Buffer.of(Status.reset));
    if (this.shared !== undefined) await this.map(MapType.invalidate).catch(() => undefined);
  }

  private async openDescriptor(): Promise<number> {
    const { fdset } = this;
    if (fdset === undefined) {
      return open(this.path, O_RDWR | O_NONBLOCK | O_NOCTTY).catch((error: unknown) => {
        if (hasCode(error, 'EBUSY')) throw inUse();
        if (!hasCode(error, 'ENOENT')) throw error;
        throw new EngineError(
          'ENOENT',
          'it does not exist. Load the kernel module vhost_vdpa, and bind the device to it.',
        );
      });
    }
    if (fdset.length === 0) throw new EngineError('ENOENT', 'there is no such fdset. Make it with add-fd.');
    const member = fdset.find((fd) => (native.statusFlags(fd) & ACCESS_MODE) === O_RDWR);
    if (member === undefined) throw new EngineError('EACCES', 'the fdset has no read-write descriptor');
    return check(native.duplicate(member), 'cannot duplicate its descriptor');
  }

  /** An open file keeps its first owner, so a descriptor that an earlier node has used already has one. */
  private async takeOver(): Promise<void> {
    const outcome = await this.attempt('setOwner');
    if (outcome !== -constants.errno.EBUSY) check(outcome, 'cannot become its owner');
    else if (await this.hasStatus(Status.found)) throw inUse();
    this.isOurs = true;
  }

  private async map(type: number): Promise<void> {
    const { memory, baseAddress } = this.shared!;
    const message = structure(
      MapMessage.bytes,
      [MapMessage.version, MAP_MESSAGE_VERSION],
      [MapMessage.deviceAddress, baseAddress],
      [MapMessage.size, memory.length],
      [MapMessage.address, memory.address],
    );
    message[MapMessage.access] = READ_AND_WRITE;
    message[MapMessage.type] = type;
    await write(this.fd, message);
  }

  private async hasStatus(status: number): Promise<boolean> {
    return ((await this.call('getStatus')).readUInt8() & status) !== 0;
  }

  private async setStatus(status: number): Promise<void> {
    await this.call('setStatus', Buffer.of(status));
  }

  /** Resolves to what the call made of `input`. */
  private async call(name: keyof typeof Ioctl, input = bits(0n)): Promise<Buffer> {
    check(await this.attempt(name, input), `it refused ${name}`);
    return Buffer.from(this.argument.slice(0, input.length).bytes());
  }

  private attempt(name: keyof typeof Ioctl, input = bits(0n)): Promise<Outcome> {
    this.argument.copyFrom(input);
    return this.pool.control(this.fd, Ioctl[name], this.argument);
  }
}

function inUse(): EngineError {
  return new EngineError('EBUSY', 'it is in use. Close the node or stop the process that has it.');
}
