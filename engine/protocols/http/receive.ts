// Node makes a new buffer for every 64 KiB that a socket reads, and collecting those costs more than the transfer.
import type { OnReadOpts, Socket } from 'node:net';

const RECEIVE_BYTES = 256 * 1024;
/** The parser keeps views of a head that is not yet whole. A read of this size holds more than any head. */
const BEYOND_HEAD_BYTES = 64 * 1024;

let shared: Buffer | undefined;

/** Reads into one buffer for all this thread's sockets. Their consumers must copy a body's bytes as they get them. */
export function receiveInPlace(): OnReadOpts {
  const buffer = (shared ??= Buffer.allocUnsafeSlow(RECEIVE_BYTES));
  return {
    buffer,
    callback(this: Socket, length: number): boolean {
      const bytes = buffer.subarray(0, length);
      if (length < BEYOND_HEAD_BYTES) {
        this.push(Buffer.from(bytes));
        return true;
      }
      this.push(bytes);
      this.emit('readable');
      // Whatever was not taken at once must not stay in the buffer.
      const rest = this.readableLength > 0 ? (this.read() as Buffer | null) : null;
      if (rest !== null) this.unshift(Buffer.from(rest));
      return true;
    },
  };
}
