import { closeSync } from 'node:fs';
import { EngineError } from '../../../config/errors.js';
import type { VhostUserBlkExportOptions } from '../../../config/schemas/export.js';
import { check, native } from '../../../native/index.js';
import { createMemoryFd } from '../../aio/mapping.js';
import {
  BackendRequest,
  ConfigAccess,
  FEATURE_PROTOCOL,
  HeaderFlag,
  InflightArea,
  MemoryTable,
  ProtocolFeature,
  Region,
  Request,
  RingAddresses,
  RingFd,
  RingState,
  SingleRegion,
} from '../../virtio/vhost-user.js';
import { Feature } from '../../virtio/layout.js';
import { configSpace, deviceFeatures, MAX_QUEUE_SIZE } from '../virtio/config.js';
import { badMessage, type Channel, type Message, sendMessage } from '../../virtio/channel.js';
import { inflightBytes } from './inflight.js';
import type { RegionRecord } from './memory.js';
import type { Queues } from './queues.js';
import { mapPassedFile, mapRegion, MAX_REGIONS, unmapRegions } from './regions.js';
import { checkRingFd, type QueueFd } from './signals.js';

const PROTOCOL_FEATURES = Object.values(ProtocolFeature).reduce((all, bit) => all | bit);
/** The guest is told this before the queue's size is known, which is 128 by default in QEMU. */
const MAX_SEGMENTS = 126;
const INFLIGHT_ALIGNMENT_BYTES = 8;

export interface SessionHost {
  readonly options: VhostUserBlkExportOptions;
  size(): Promise<number>;
  warn(message: string): void;
}

function u64(value: bigint | number): Buffer {
  const bytes = Buffer.alloc(8);
  bytes.writeBigUInt64LE(BigInt(value));
  return bytes;
}

function nameOf({ request }: Message): string {
  return Object.entries(Request).find(([, value]) => value === request)?.[0] ?? `request ${request}`;
}

/** Answers one front end's messages, one at a time. */
export class Session {
  private protocolFeatures = 0n;
  private backendChannel: number | undefined;

  constructor(
    private readonly host: SessionHost,
    private readonly channel: Channel,
    readonly queues: Queues,
  ) {}

  /** Resolves once the front end has left, and rejects if it must be cut off. */
  async run(): Promise<void> {
    try {
      for (let message; (message = await this.channel.receive()) !== undefined;) await this.serve(message);
    } finally {
      this.setBackendChannel(undefined);
    }
  }

  end(): void {
    this.channel.end();
  }

  announceResize(): void {
    if (this.backendChannel === undefined || (this.protocolFeatures & ProtocolFeature.config) === 0n) return;
    // With a full socket, notices are waiting already.
    sendMessage(this.backendChannel, BackendRequest.configChanged, 0);
  }

  private get offeredFeatures(): bigint {
    return deviceFeatures(this.host.options.writable) | FEATURE_PROTOCOL;
  }

  /**
   * A guest that agreed on a switchable write cache with an earlier back end may have it off, as qemu-storage-daemon's
   * guests do, and then never flushes. It is served like a driver that cannot.
   */
  private featuresFor(accepted: bigint): bigint {
    const features = accepted & this.offeredFeatures;
    return (accepted & Feature.configWriteback) === 0n ? features : features & ~Feature.flush;
  }

  private async serve(message: Message): Promise<void> {
    let isAcknowledged = false;
    try {
      const answer = await this.answer(message);
      if (answer !== undefined) {
        this.reply(message, answer, message.request === Request.getInflightFd ? message.fds.slice(-1) : []);
        return;
      }
      isAcknowledged = message.needsReply;
      await this.perform(message);
      if (isAcknowledged) this.reply(message, u64(0));
    } catch (cause) {
      const error = EngineError.from(cause, `its message "${nameOf(message)}" failed`);
      // A front end that cannot be told would go on as if all were well.
      if (!isAcknowledged) throw error;
      this.host.warn(`The front end was refused: ${error.message}`);
      this.reply(message, u64(1));
    } finally {
      message.closeFds();
    }
  }

  private reply({ request }: Message, payload: Buffer, fds?: number[]): void {
    if (!sendMessage(this.channel.fd, request, HeaderFlag.reply, payload, fds)) this.end();
  }

  /** Undefined for a request that has no reply of its own. */
  private async answer(message: Message): Promise<Buffer | undefined> {
    switch (message.request) {
      case Request.getFeatures:
        return u64(this.offeredFeatures);
      case Request.getProtocolFeatures:
        return u64(PROTOCOL_FEATURES);
      case Request.getQueueCount:
        return u64(this.host.options['num-queues']);
      case Request.getMaxMemorySlots:
        return u64(MAX_REGIONS);
      case Request.getConfig:
        return this.readConfig(message);
      case Request.getRingBase:
        return this.stopRing(message);
      case Request.getInflightFd:
        return this.createInflight(message);
      default:
        return undefined;
    }
  }

  private async perform(message: Message): Promise<void> {
    switch (message.request) {
      case Request.setOwner:
        return;
      case Request.resetOwner:
      case Request.resetDevice:
        return this.queues.reset();
      case Request.setFeatures:
        return this.queues.setFeatures(this.featuresFor(message.bits()));
      case Request.setProtocolFeatures:
        this.protocolFeatures = message.bits() & PROTOCOL_FEATURES;
        return;
      case Request.setBackendChannel:
        this.setBackendChannel(message.takeFd());
        return;
      case Request.setMemoryTable:
        return this.setMemoryTable(message);
      case Request.addMemoryRegion:
        return this.addRegion(message);
      case Request.removeMemoryRegion:
        return this.removeRegion(message);
      case Request.setInflightFd:
        return this.setInflight(message);
      case Request.setConfig:
        throw badMessage('the configuration is read-only');
      default:
        return this.changeRing(message);
    }
  }

  private changeRing(message: Message): Promise<void> {
    const { queues } = this;
    const index = (): number => message.u32(RingState.index);
    const value = (): number => message.u32(RingState.value);
    switch (message.request) {
      case Request.setRingSize:
        return queues.change(index(), (state) => (state.size = value()));
      case Request.setRingBase:
        return queues.change(index(), (state) => (state.nextAvailable = value()));
      case Request.setRingEnable:
        return queues.change(index(), (state) => (state.isEnabled = value() !== 0));
      case Request.setRingAddresses:
        return queues.change(index(), (state) => {
          state.places = {
            descriptors: message.u64(RingAddresses.descriptors),
            available: message.u64(RingAddresses.available),
            used: message.u64(RingAddresses.used),
          };
        });
      case Request.setRingKick:
        return this.setRingFd(message, 'kickFd');
      case Request.setRingCall:
        return this.setRingFd(message, 'callFd');
      case Request.setRingError:
        return this.setRingFd(message, 'errorFd');
      default:
        throw new EngineError('ENOTSUP', 'it is not supported');
    }
  }

  private setRingFd(message: Message, role: QueueFd): Promise<void> {
    const word = message.u32(0);
    const hasFd = (word & RingFd.none) === 0;
    checkRingFd(role, hasFd ? message.fd() : undefined);
    if (hasFd) check(native.setNonBlocking(message.fd(), 1), 'cannot use its descriptor');
    return this.queues.change(word & RingFd.indexMask, (state) => {
      state.setFd(role, hasFd ? message.takeFd() : undefined);
    });
  }

  private async stopRing(message: Message): Promise<Buffer> {
    const reply = Buffer.alloc(RingState.bytes);
    const index = message.u32(RingState.index);
    reply.writeUInt32LE(index, RingState.index);
    reply.writeUInt32LE(await this.queues.retire(index), RingState.value);
    return reply;
  }

  private async readConfig(message: Message): Promise<Buffer> {
    const [offset, size] = [message.u32(ConfigAccess.offset), message.u32(ConfigAccess.size)];
    // An empty reply is the protocol's refusal.
    if (offset + size > ConfigAccess.maxDataBytes) return Buffer.alloc(0);
    const { options } = this.host;
    const config = configSpace({
      sizeBytes: await this.host.size(),
      blockBytes: options['logical-block-size'],
      queueCount: options['num-queues'],
      maxSegments: MAX_SEGMENTS,
    });
    const reply = Buffer.alloc(ConfigAccess.data + size);
    message.payload.copy(reply, 0, 0, ConfigAccess.data);
    config.subarray(offset).copy(reply, ConfigAccess.data);
    return reply;
  }

  private setMemoryTable(message: Message): Promise<void> {
    const regions: RegionRecord[] = [];
    try {
      for (let index = 0; index < message.u32(MemoryTable.count); index++) {
        regions.push(
          mapRegion(message, MemoryTable.regions + index * Region.bytes, message.fd(index), regions),
        );
      }
    } catch (error) {
      unmapRegions(regions);
      throw error;
    }
    return this.queues.setRegions(regions);
  }

  private addRegion(message: Message): Promise<void> {
    const { regions } = this.queues;
    return this.queues.setRegions([
      ...regions,
      mapRegion(message, SingleRegion.region, message.fd(), regions),
    ]);
  }

  private removeRegion(message: Message): Promise<void> {
    const { regions } = this.queues;
    const address = message.u64(SingleRegion.region + Region.guestAddress);
    const size = message.u64(SingleRegion.region + Region.size);
    const rest = regions.filter(
      ({ guestAddress, mapping }) => guestAddress !== address || mapping.length !== size,
    );
    if (rest.length === regions.length) throw badMessage('there is no such region');
    return this.queues.setRegions(rest);
  }

  private inflightShape(message: Message): { queueCount: number; queueSize: number; bytes: number } {
    const queueCount = message.u16(InflightArea.queueCount);
    const queueSize = message.u16(InflightArea.queueSize);
    if (queueCount > this.host.options['num-queues'] || queueSize > MAX_QUEUE_SIZE) {
      throw badMessage(`${queueCount} queues of ${queueSize} entries are more than the export has`);
    }
    return { queueCount, queueSize, bytes: queueCount * inflightBytes(queueSize) };
  }

  /** Leaves the new descriptor with the message. The front end sends it back when it is to be used. */
  private createInflight(message: Message): Buffer {
    const { bytes } = this.inflightShape(message);
    const reply = Buffer.from(message.payload);
    reply.writeBigUInt64LE(BigInt(bytes), InflightArea.size);
    reply.writeBigUInt64LE(0n, InflightArea.fileOffset);
    message.fds.push(createMemoryFd(bytes));
    return reply;
  }

  private setInflight(message: Message): Promise<void> {
    const { queueCount, queueSize, bytes } = this.inflightShape(message);
    const offset = message.u64(InflightArea.fileOffset);
    if (message.u64(InflightArea.size) < bytes || offset % INFLIGHT_ALIGNMENT_BYTES !== 0) {
      throw badMessage('its memory is too short or misaligned');
    }
    return this.queues.setInflight({
      mapping: mapPassedFile(message.fd(), offset, bytes),
      queueCount,
      queueSize,
    });
  }

  private setBackendChannel(fd: number | undefined): void {
    if (this.backendChannel !== undefined) closeSync(this.backendChannel);
    this.backendChannel = fd;
  }
}
