import { closeSync } from 'node:fs';
import { constants } from 'node:os';
import { EngineError } from '../../config/errors.js';
import { native, type Outcome } from '../../native/index.js';
import { sockets } from '../../native/socket.js';
import type { IoBuffer } from './buffer.js';
import type { Completion } from './completions.js';
import type { AioContext } from './context.js';
import type { Stream } from './stream.js';
import { Vectors } from './vectors.js';
import { Interest, Watcher } from './watcher.js';

const { EAGAIN, EINTR, EPIPE } = constants.errno;

/** `struct msghdr`. Its vectors follow it in the same buffer. */
const Message = { vectors: 16, vectorCount: 24, size: 56 } as const;
const MAX_VECTORS = 252;

/** Socket calls that complete later, as the ring makes them. */
interface SocketIo {
  receive(fd: number, buffer: IoBuffer, done: Completion): void;
  sendMessage(fd: number, message: IoBuffer, done: Completion): void;
}

/** A connected socket on the thread's ring, or on Node's event loop where there is no ring. It owns the descriptor. */
export class SocketStream implements Stream {
  private readonly io: SocketIo;
  private inFlight = 0;
  private closed = false;

  constructor(
    private readonly aio: AioContext,
    private readonly fd: number,
  ) {
    // Some kernels fail a ring operation on a non-blocking socket where they should wait.
    native.setNonBlocking(fd, 0);
    this.io = aio.ring ?? new WatchedSocket(fd);
  }

  receive(buffer: IoBuffer): Promise<Outcome> {
    if (this.closed) return Promise.resolve(-EPIPE);
    this.inFlight++;
    return new Promise((resolve) => {
      this.io.receive(this.fd, buffer, (outcome) => {
        this.leave();
        resolve(outcome);
      });
    });
  }

  async send(parts: IoBuffer[]): Promise<Outcome> {
    const message = this.aio.buffers.take(Message.size + Vectors.storageBytes(MAX_VECTORS));
    let outcome = 0;
    for (let first = 0; first < parts.length && outcome >= 0;) {
      describeMessage(message, parts, first);
      outcome = await this.sendMessage(message);
      first = skipSent(parts, first, outcome);
    }
    this.aio.buffers.give(message);
    return Math.min(outcome, 0);
  }

  close(): void {
    if (this.closed) return;
    this.closed = true;
    sockets.socketShutdown(this.fd);
    if (this.inFlight === 0) this.closeDescriptor();
  }

  /** Gives up the descriptor, still open. Nothing may be in flight. */
  detach(): number {
    if (this.closed) throw new EngineError('EPIPE', 'the connection is closed');
    this.closed = true;
    if (this.io instanceof WatchedSocket) this.io.close();
    return this.fd;
  }

  private sendMessage(message: IoBuffer): Promise<Outcome> {
    if (this.closed) return Promise.resolve(-EPIPE);
    this.inFlight++;
    return new Promise((resolve) => {
      this.io.sendMessage(this.fd, message, (outcome) => {
        this.leave();
        resolve(outcome);
      });
    });
  }

  // An entry that is not yet submitted names the descriptor by its number, which must not be reused meanwhile.
  private leave(): void {
    if (--this.inFlight === 0 && this.closed) this.closeDescriptor();
  }

  private closeDescriptor(): void {
    if (this.io instanceof WatchedSocket) this.io.close();
    closeSync(this.fd);
  }
}

function describeMessage(message: IoBuffer, parts: IoBuffer[], first: number): void {
  const count = Math.min(MAX_VECTORS, parts.length - first);
  const vectors = new Vectors(message.slice(Message.size));
  for (let index = 0; index < count; index++) vectors.set(index, parts[first + index]!);
  for (let offset = 0; offset < Message.size; offset += 4) message.setU32(offset, 0);
  message.setU64(Message.vectors, vectors.storage.address);
  message.setU64(Message.vectorCount, count);
}

/** Returns the index of the first part with bytes left, and cuts the sent ones off its front. */
function skipSent(parts: IoBuffer[], first: number, sentBytes: number): number {
  let index = first;
  for (let left = sentBytes; left > 0;) {
    const part = parts[index]!;
    if (part.length > left) parts[index] = part.slice(left);
    else index++;
    left -= part.length;
  }
  return index;
}

/** Tries each call at once, and again whenever the socket is ready. */
class WatchedSocket implements SocketIo {
  private readonly watcher: Watcher;
  /** By `Interest`. */
  private readonly waiting = new Map<number, () => void>();

  constructor(fd: number) {
    this.watcher = new Watcher(fd, () => {
      for (const retry of [...this.waiting.values()]) retry();
    });
    this.watcher.set(Interest.none);
  }

  receive(fd: number, buffer: IoBuffer, done: Completion): void {
    // Always by way of the event loop, or a peer that never pauses would keep the thread to itself.
    this.wait(Interest.readable, () => sockets.socketReceive(fd, buffer.address, buffer.length), done);
  }

  sendMessage(fd: number, message: IoBuffer, done: Completion): void {
    const call = (): Outcome => sockets.socketSend(fd, message.address);
    const outcome = call();
    if (mustRetry(outcome)) this.wait(Interest.writable, call, done);
    else done(outcome);
  }

  close(): void {
    this.watcher.close();
  }

  private wait(interest: number, call: () => Outcome, done: Completion): void {
    this.waiting.set(interest, () => {
      const outcome = call();
      if (!mustRetry(outcome)) this.waiting.delete(interest);
      // Also after a retry: libuv stops watching a descriptor that reports an error.
      this.watch();
      if (!mustRetry(outcome)) done(outcome);
    });
    this.watch();
  }

  private watch(): void {
    this.watcher.set([...this.waiting.keys()].reduce((mask, interest) => mask | interest, Interest.none));
  }
}

function mustRetry(outcome: Outcome): boolean {
  return outcome === -EAGAIN || outcome === -EINTR;
}
