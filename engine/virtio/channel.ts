import { closeSync } from 'node:fs';
import { constants } from 'node:os';
import { EngineError } from '../../config/errors.js';
import { check } from '../../native/index.js';
import { MAX_PASSED_FDS, sockets } from '../../native/socket.js';
import { Interest, Watcher } from '../aio/watcher.js';
import { Header, HeaderFlag } from './vhost-user.js';

const MAX_PAYLOAD_BYTES = 4096;

export function badMessage(reason: string): EngineError {
  return new EngineError('EPROTO', reason);
}

/** One message of the peer. Its readers throw where it is too short. */
export class Message {
  request = 0;
  needsReply = false;
  payload: Buffer = Buffer.alloc(0);
  /** Those that nobody takes are closed. */
  readonly fds: number[] = [];

  u16(offset: number): number {
    return this.field(offset, 2).readUInt16LE();
  }

  u32(offset: number): number {
    return this.field(offset, 4).readUInt32LE();
  }

  bits(offset = 0): bigint {
    return this.field(offset, 8).readBigUInt64LE();
  }

  /** An address or a size. */
  u64(offset: number): number {
    const value = Number(this.bits(offset));
    if (!Number.isSafeInteger(value)) throw badMessage('an address or a size is above 2^53');
    return value;
  }

  /** A descriptor that stays the message's. */
  fd(index = 0): number {
    const fd = this.fds[index];
    if (fd === undefined) throw badMessage('a descriptor is missing');
    return fd;
  }

  /** The first descriptor, which the caller must then close. */
  takeFd(): number {
    this.fd();
    return this.fds.shift()!;
  }

  closeFds(): void {
    for (const fd of this.fds.splice(0)) closeSync(fd);
  }

  private field(offset: number, length: number): Buffer {
    if (offset + length > this.payload.length) throw badMessage('it is too short');
    return this.payload.subarray(offset, offset + length);
  }
}

/** Never waits. Returns false if the peer has gone, or has left a whole socket buffer unread. */
export function sendMessage(
  socket: number,
  request: number,
  flags: number,
  payload: Buffer = Buffer.alloc(0),
  fds: number[] = [],
): boolean {
  const bytes = Buffer.concat([Buffer.alloc(Header.bytes), payload]);
  bytes.writeUInt32LE(request, Header.request);
  bytes.writeUInt32LE(flags | HeaderFlag.version, Header.flags);
  bytes.writeUInt32LE(payload.length, Header.size);
  return sockets.socketSendWithFds(socket, bytes, Int32Array.from(fds)) === bytes.length;
}

/** One vhost-user connection, from either end. */
export class Channel {
  private readonly watcher: Watcher;
  private onReadable: (() => void) | undefined;
  private isEnded = false;

  /** It owns `fd` once this has returned. */
  constructor(
    readonly fd: number,
    closesWithThread = false,
  ) {
    this.watcher = new Watcher(
      fd,
      () => {
        this.watcher.set(Interest.none);
        this.onReadable?.();
      },
      closesWithThread,
    );
  }

  /** Undefined once either side has ended the connection. */
  async receive(): Promise<Message | undefined> {
    const message = new Message();
    let isWhole = false;
    try {
      // Waiting even if a message is there lets the rest of the thread run between messages.
      await this.readable();
      isWhole = await this.read(message);
      return isWhole ? message : undefined;
    } finally {
      if (!isWhole) message.closeFds();
    }
  }

  /** Makes `receive` give up. */
  end(): void {
    this.isEnded = true;
    this.onReadable?.();
  }

  close(): void {
    this.watcher.close();
    closeSync(this.fd);
  }

  private async read(message: Message): Promise<boolean> {
    const header = Buffer.alloc(Header.bytes);
    if (!(await this.fill(header, message.fds))) return false;
    const flags = header.readUInt32LE(Header.flags);
    const size = header.readUInt32LE(Header.size);
    if ((flags & HeaderFlag.versionMask) !== HeaderFlag.version || size > MAX_PAYLOAD_BYTES) {
      throw badMessage('it does not speak vhost-user');
    }
    message.request = header.readUInt32LE(Header.request);
    message.needsReply = (flags & HeaderFlag.needsReply) !== 0;
    message.payload = Buffer.alloc(size);
    return this.fill(message.payload, message.fds);
  }

  private async fill(bytes: Buffer, fds: number[]): Promise<boolean> {
    const passed = new Int32Array(MAX_PASSED_FDS);
    for (let done = 0; done < bytes.length && !this.isEnded;) {
      const outcome = sockets.socketReceiveWithFds(this.fd, bytes.subarray(done), passed);
      fds.push(...passed.filter((fd) => fd >= 0));
      if (fds.length > MAX_PASSED_FDS) throw badMessage('a message has too many descriptors');
      if (outcome === 0 || outcome === -constants.errno.ECONNRESET) return false;
      if (outcome === -constants.errno.EAGAIN) await this.readable();
      else done += check(outcome, 'cannot receive');
    }
    return !this.isEnded;
  }

  private async readable(): Promise<void> {
    if (this.isEnded) return;
    this.watcher.set(Interest.readable);
    await new Promise<void>((resolve) => (this.onReadable = resolve));
  }
}
