import { closeSync } from 'node:fs';
import { EngineError } from '../../../config/errors.js';
import type { IoBuffer } from '../../aio/buffer.js';
import { resolveAddress, startConnecting } from '../../net/address.js';
import { badMessage, Channel, type Message, sendMessage } from '../../virtio/channel.js';
import { Config } from '../../virtio/layout.js';
import {
  ConfigAccess,
  FEATURE_PROTOCOL,
  HeaderFlag,
  MemoryTable,
  ProtocolFeature,
  Region,
  Request,
} from '../../virtio/vhost-user.js';
import { bits, ringAddresses, ringState, structure } from './structures.js';
import type { Offer, QueuePlace, Transport } from './transport.js';

const MAX_HANDSHAKE_MS = 10_000;
/** The protocol has no way to ask. */
const QUEUE_SIZE = 256;
/** Any will do. It also stands for this process's address, which the server need not know. */
const BASE_ADDRESS = 0x100000;
const HUNG_UP = 'the server closed the connection';

/** The front end of the vhost-user protocol. */
export class VhostUserTransport implements Transport {
  readonly slotCount = 64;
  readonly slotBytes = 1024 * 1024;
  private channel: Channel | undefined;
  private readonly handshakeMs: number;
  private deadline: NodeJS.Timeout | undefined;
  private isLate = false;
  private getsAcknowledgements = false;

  constructor(
    private readonly path: string,
    timeoutMs: number,
  ) {
    this.handshakeMs = Math.min(timeoutMs, MAX_HANDSHAKE_MS);
  }

  async connect(): Promise<Offer> {
    await this.openChannel();
    await this.tell(Request.setOwner);
    const features = (await this.ask(Request.getFeatures)).bits();
    const offered =
      (features & FEATURE_PROTOCOL) === 0n ? 0n : (await this.ask(Request.getProtocolFeatures)).bits();
    if ((offered & ProtocolFeature.config) === 0n)
      throw badMessage('it has no configuration space, so it is not a block device');
    const agreed = offered & (ProtocolFeature.config | ProtocolFeature.replyAck);
    await this.tell(Request.setProtocolFeatures, bits(agreed));
    this.getsAcknowledgements = (agreed & ProtocolFeature.replyAck) !== 0n;
    return { features, maxQueueSize: QUEUE_SIZE, baseAddress: BASE_ADDRESS };
  }

  async negotiate(features: bigint): Promise<Buffer> {
    await this.tell(Request.setFeatures, bits(features | FEATURE_PROTOCOL));
    const access = Buffer.alloc(ConfigAccess.data + Config.bytes);
    access.writeUInt32LE(Config.bytes, ConfigAccess.size);
    const { payload } = await this.ask(Request.getConfig, access);
    if (payload.length !== access.length) throw badMessage('it did not give the configuration of a disk');
    return payload.subarray(ConfigAccess.data);
  }

  share(fd: number, memory: IoBuffer, baseAddress: number): Promise<void> {
    const { count, regions } = MemoryTable;
    const table = structure(
      regions + Region.bytes,
      [count, 1],
      [regions + Region.guestAddress, baseAddress],
      [regions + Region.size, memory.length],
      [regions + Region.userAddress, baseAddress],
    );
    return this.tell(Request.setMemoryTable, table, [fd]);
  }

  async start(queue: QueuePlace): Promise<void> {
    await this.tell(Request.setRingSize, ringState(queue.size));
    await this.tell(Request.setRingBase, ringState(0));
    await this.tell(Request.setRingAddresses, ringAddresses(queue));
    await this.tell(Request.setRingCall, bits(0n), [queue.callFd]);
    await this.tell(Request.setRingKick, bits(0n), [queue.kickFd]);
    await this.tell(Request.setRingEnable, ringState(1));
    clearTimeout(this.deadline);
  }

  /** After `start`. Resolves, with the reason, once the connection is of no more use. */
  async whenGone(): Promise<string> {
    try {
      (await this.receive()).closeFds();
      return 'the server sent a message that nothing asked for';
    } catch (error) {
      return EngineError.from(error).message;
    }
  }

  close(): void {
    clearTimeout(this.deadline);
    this.channel?.end();
    this.channel?.close();
  }

  private async openChannel(): Promise<void> {
    const [endpoint] = await resolveAddress({ type: 'unix', path: this.path });
    const fd = startConnecting(endpoint!);
    try {
      // A server takes one client at a time, so a dead thread's connection must not linger.
      this.channel = new Channel(fd, true);
    } catch (error) {
      closeSync(fd);
      throw error;
    }
    this.deadline = setTimeout(() => {
      this.isLate = true;
      this.channel?.end();
    }, this.handshakeMs);
  }

  private async tell(request: number, payload?: Buffer, fds?: number[]): Promise<void> {
    if (!this.getsAcknowledgements) {
      this.send(request, 0, payload, fds);
      return;
    }
    this.send(request, HeaderFlag.needsReply, payload, fds);
    if ((await this.replyTo(request)).bits() !== 0n) throw badMessage(`it refused ${nameOf(request)}`);
  }

  private ask(request: number, payload?: Buffer): Promise<Message> {
    this.send(request, 0, payload);
    return this.replyTo(request);
  }

  private send(request: number, flags: number, payload?: Buffer, fds?: number[]): void {
    if (!sendMessage(this.channel!.fd, request, flags, payload, fds)) throw new EngineError('EIO', HUNG_UP);
  }

  private async replyTo(request: number): Promise<Message> {
    const reply = await this.receive();
    reply.closeFds();
    if (reply.request !== request) throw badMessage(`it answered ${nameOf(request)} with another message`);
    return reply;
  }

  private async receive(): Promise<Message> {
    const message = await this.channel!.receive();
    if (message !== undefined) return message;
    if (!this.isLate) throw new EngineError('EIO', HUNG_UP);
    throw new EngineError(
      'ETIMEDOUT',
      `the server did not finish the handshake within ${this.handshakeMs / 1000} s. It may have another client.`,
    );
  }
}

function nameOf(request: number): string {
  return Object.entries(Request).find(([, number]) => number === request)![0];
}
