import { closeSync } from 'node:fs';
import { constants } from 'node:os';
import { EngineError } from '../../config/errors.js';
import { native, type Outcome } from '../../native/index.js';
import { sockets } from '../../native/socket.js';
import type { IoBuffer } from './buffer.js';
import type { Completion } from './completions.js';
import type { AioContext } from './context.js';
import type { Source } from './event-loop.js';
import type { Stream } from './stream.js';
import { Vectors } from './vectors.js';
import { Interest, Watcher } from './watcher.js';

const { EAGAIN, EINTR, EPIPE } = constants.errno;

/** `struct msghdr`. Its vectors follow it in the same buffer. */
const Message = { vectors: 16, vectorCount: 24, size: 56 } as const;
const MAX_VECTORS = 252;
/** How many sockets one thread polls. Each costs a system call per turn. */
const MAX_POLLED = 4;
/** After this many empty polls in a row, a socket goes back to being waited for. */
const MAX_EMPTY_POLLS = 256;

let polledCount = 0;

/**
 * A connected socket on the thread's ring, or on plain calls where there is no ring. It owns the descriptor.
 *
 * Node's event loop watches the socket in either case. When a socket becomes ready, Linux 6.18 signals the ring's
 * eventfd many milliseconds late, so that alone cannot be left to wake a sleeping thread.
 *
 * While the loop spins anyway, it polls a few busy sockets instead. With nobody waiting on a socket, each of the
 * client's own system calls is cheaper, and the client is usually the slower side.
 */
export class SocketStream implements Stream, Source {
  private readonly watcher: Watcher;
  private interest: number = Interest.readable;
  /** Set while a receive, or a send, waits for the socket. */
  private onReadable: (() => void) | undefined;
  private onWritable: (() => void) | undefined;
  private isPolled = false;
  private emptyPolls = 0;
  private inFlight = 0;
  private closed = false;
  /** The descriptor is no longer this object's. */
  private released = false;

  constructor(
    private readonly aio: AioContext,
    private readonly fd: number,
  ) {
    this.watcher = new Watcher(fd, this.onReady, true);
    // Some kernels fail a ring operation on a non-blocking socket where they should wait.
    native.setNonBlocking(fd, 0);
  }

  receive(buffer: IoBuffer): Promise<Outcome> {
    if (this.closed) return Promise.resolve(-EPIPE);
    this.inFlight++;
    return new Promise((resolve) => {
      const done = (outcome: Outcome): void => {
        this.onReadable = undefined;
        this.leave();
        resolve(outcome);
      };
      this.startPolling();
      const ring = this.isPolled ? undefined : this.aio.ring;
      ring?.receive(this.fd, buffer, done);
      // A plain call always waits for a turn first, or a peer that never pauses would keep the thread to itself.
      this.onReadable = ring === undefined ? this.plainReceive(buffer, done) : this.wakeLoop;
      this.watch();
    });
  }

  async send(parts: IoBuffer[]): Promise<Outcome> {
    const message = this.aio.buffers.take(Message.size + Vectors.storageBytes(MAX_VECTORS));
    let outcome = 0;
    this.inFlight++;
    for (let first = 0; first < parts.length && outcome >= 0;) {
      describeMessage(message, parts, first);
      while (mustRetry((outcome = await this.trySend(message)))) await this.writable();
      first = skipSent(parts, first, outcome);
    }
    this.leave();
    this.aio.buffers.give(message);
    return Math.min(outcome, 0);
  }

  poll(): boolean {
    const receive = this.onReadable;
    receive?.();
    const received = receive !== this.onReadable;
    this.emptyPolls = received ? 0 : this.emptyPolls + 1;
    if (this.emptyPolls >= MAX_EMPTY_POLLS) this.stopPolling();
    return received;
  }

  setAsleep(asleep: boolean): void {
    if (asleep) this.stopPolling();
  }

  close(): void {
    if (this.closed) return;
    this.closed = true;
    this.stopPolling();
    sockets.socketShutdown(this.fd);
    this.inFlight++;
    this.leave();
  }

  /** Gives up the descriptor, still open. Nothing may be in flight. */
  detach(): number {
    if (this.closed) throw new EngineError('EPIPE', 'the connection is closed');
    this.closed = this.released = true;
    this.stopPolling();
    this.watcher.close();
    return this.fd;
  }

  private startPolling(): void {
    const { loop } = this.aio;
    if (this.isPolled || polledCount === MAX_POLLED || loop.budget.currentMs === 0) return;
    loop.wake();
    polledCount++;
    this.isPolled = true;
    this.emptyPolls = 0;
    loop.add(this);
  }

  private stopPolling(): void {
    if (!this.isPolled) return;
    polledCount--;
    this.isPolled = false;
    this.aio.loop.remove(this);
    this.watch();
  }

  private plainReceive(buffer: IoBuffer, done: Completion): () => void {
    return () => {
      const outcome = sockets.socketReceive(this.fd, buffer.address, buffer.length);
      if (!mustRetry(outcome)) done(outcome);
    };
  }

  private trySend(message: IoBuffer): Promise<Outcome> | Outcome {
    if (this.closed) return -EPIPE;
    const { ring } = this.aio;
    if (ring === undefined) return sockets.socketSend(this.fd, message.address);
    return new Promise((resolve) => {
      ring.sendMessage(this.fd, message, resolve);
    });
  }

  private writable(): Promise<void> {
    return new Promise((resolve) => {
      this.onWritable = resolve;
      this.watch();
    });
  }

  private readonly wakeLoop = (): void => {
    this.aio.loop.wake();
  };

  private readonly onReady = (): void => {
    this.onWritable?.();
    this.onWritable = undefined;
    this.onReadable?.();
    this.watch();
  };

  /** A change costs system calls, so an interest stays on from one receive to the next. */
  private watch(): void {
    const wanted =
      (this.onReadable === undefined || this.isPolled ? Interest.none : Interest.readable) |
      (this.onWritable === undefined ? Interest.none : Interest.writable);
    // libuv stops watching a descriptor that reports an error. The ring's operations then end by themselves.
    const needsRearming = wanted !== Interest.none && this.onReadable !== this.wakeLoop;
    if (wanted !== this.interest || needsRearming) this.watcher.set((this.interest = wanted));
  }

  // An entry that is not yet submitted names the descriptor by its number, which must not be reused meanwhile.
  private leave(): void {
    if (--this.inFlight > 0 || !this.closed || this.released) return;
    this.released = true;
    this.watcher.close();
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

function mustRetry(outcome: Outcome): boolean {
  return outcome === -EAGAIN || outcome === -EINTR;
}
