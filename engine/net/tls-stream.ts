import type { Socket } from 'node:net';
import { constants } from 'node:os';
import type { TLSSocket } from 'node:tls';
import { EngineError } from '../../config/errors.js';
import type { Outcome } from '../../native/index.js';
import type { IoBuffer } from '../aio/buffer.js';
import type { Stream } from '../aio/stream.js';

const { ECONNRESET, EPIPE } = constants.errno;
/** How much is encrypted ahead of the socket, and so what a peer that stops reading leaves in Node's buffers. */
const WRITE_BYTES = 256 * 1024;

/** A TLS session as a `Stream`. It lives on Node's event loop, and cannot leave its thread. */
export class TlsStream implements Stream {
  /** Must resolve before the first receive or send. */
  readonly established: Promise<void>;
  private secure: TLSSocket | undefined;
  private unread: Buffer | null = null;
  private onReadable: (() => void) | undefined;
  private onWritten: (() => void) | undefined;

  constructor(
    private readonly socket: Socket,
    handshake: () => Promise<TLSSocket>,
  ) {
    socket.on('error', () => socket.destroy());
    this.established = new Promise((resolve, reject) => {
      // Later than the handshake's own failure, which says more.
      socket.once('close', () => setImmediate(reject, new EngineError('ECONNRESET', 'TLS was cut short')));
      handshake().then(
        (secure) => {
          this.watch(secure);
          resolve();
        },
        (error: unknown) => {
          reject(describeFailure(error));
        },
      );
    });
  }

  async receive(buffer: IoBuffer): Promise<Outcome> {
    const secure = this.secure!;
    for (;;) {
      if (secure.destroyed) return -ECONNRESET;
      this.unread ??= secure.read() as Buffer | null;
      if (this.unread !== null) break;
      if (secure.readableEnded) return 0;
      await new Promise<void>((resolve) => (this.onReadable = resolve));
    }
    const count = Math.min(buffer.length, this.unread.length);
    buffer.copyFrom(this.unread.subarray(0, count));
    this.unread = count < this.unread.length ? this.unread.subarray(count) : null;
    return count;
  }

  async send(parts: IoBuffer[]): Promise<Outcome> {
    for (const pieces of inBatches(parts)) {
      const secure = this.secure!;
      if (!secure.writable) return -EPIPE;
      // A copy: it makes full records of small parts, and frees the buffers whenever the session ends.
      const batch = Buffer.allocUnsafe(pieces.reduce((total, { length }) => total + length, 0));
      let filled = 0;
      for (const piece of pieces) piece.copyTo(batch.subarray(filled, (filled += piece.length)));
      await new Promise<unknown>((resolve) => secure.write(batch, (this.onWritten = resolve as () => void)));
      if (secure.destroyed) return -EPIPE;
    }
    return 0;
  }

  close(): void {
    // With nothing stuck in front of it, the closing alert leaves at once. Peers complain if it is missing.
    if (this.secure?.writable === true && this.secure.writableLength === 0) this.secure.end();
    setImmediate(() => {
      this.secure?.destroy();
      this.socket.destroy();
    });
  }

  private watch(secure: TLSSocket): void {
    this.secure = secure;
    const wake = (): void => this.onReadable?.();
    secure.on('readable', wake).on('end', wake);
    secure.on('error', () => secure.destroy());
    secure.on('close', () => {
      wake();
      this.onWritten?.();
    });
  }
}

function* inBatches(parts: IoBuffer[]): Generator<IoBuffer[]> {
  let batch: IoBuffer[] = [];
  let room = WRITE_BYTES;
  for (const part of parts) {
    for (let start = 0; start < part.length;) {
      const piece = part.slice(start, Math.min(room, part.length - start));
      batch.push(piece);
      start += piece.length;
      room -= piece.length;
      if (room > 0) continue;
      yield batch;
      batch = [];
      room = WRITE_BYTES;
    }
  }
  if (batch.length > 0) yield batch;
}

/** OpenSSL's messages name its source files, and `reason` is the part for people. */
export function describeFailure(error: unknown): EngineError {
  if (error instanceof EngineError) return error;
  const { reason, message } = error as Error & { reason?: string };
  return new EngineError('EACCES', `TLS failed: ${reason ?? message}`, { cause: error });
}
