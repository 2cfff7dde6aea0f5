import { connect } from 'node:net';
import { counted, u16, u32, u64 } from '../../dist/engine/nbd/messages.js';

export function requestBytes(type, offset, length, { flags = 0, cookie = 1n, extended = false } = {}) {
  const magic = u32(extended ? 0x21e41c71 : 0x25609513);
  return Buffer.concat([
    magic,
    u16(flags),
    u16(type),
    u64(cookie),
    u64(offset),
    (extended ? u64 : u32)(length),
  ]);
}

/** One end of a connection that is driven byte by byte, for what no real peer will say. */
export class RawPeer {
  constructor(socket) {
    this.socket = socket.on('error', () => undefined);
    this.closed = new Promise((resolve) => socket.once('close', resolve));
  }

  /** A client that has not yet read the greeting. */
  static connect(t, path) {
    const peer = new RawPeer(connect(path));
    t.teardown(() => peer.socket.destroy());
    return peer;
  }

  static async greeted(t, path) {
    const peer = RawPeer.connect(t, path);
    await peer.read(18);
    peer.write(u32(3));
    return peer;
  }

  /** A client in the transmission phase, after the given options without data. */
  static async ready(t, path, ...options) {
    const peer = await RawPeer.greeted(t, path);
    for (const option of options) await peer.option(option);
    await peer.option(7, counted(Buffer.from('disk')), u16(0));
    return peer;
  }

  write(...fields) {
    this.socket.write(Buffer.concat(fields));
  }

  /** Resolves to undefined if the connection ends first. */
  async read(length) {
    const { socket } = this;
    const parts = [];
    for (let left = length; left > 0;) {
      const part = socket.read(Math.min(left, socket.readableLength) || undefined);
      if (part === null && socket.destroyed) return undefined;
      if (part === null) await this.#change();
      else left -= parts[parts.push(part) - 1].length;
    }
    return Buffer.concat(parts);
  }

  /** Drops what arrives, until the connection ends. */
  drain() {
    this.socket.on('readable', () => this.socket.read()).read();
    return this.closed;
  }

  /** Resolves to the replies, up to an acknowledgement or an error. */
  async option(option, ...fields) {
    this.write(Buffer.from('IHAVEOPT'), u32(option), counted(...fields));
    const replies = [];
    for (let header; (header = await this.read(20));) {
      const type = header.readUInt32BE(12);
      replies.push({ type, data: await this.read(header.readUInt32BE(16)) });
      if (type === 1 || type >= 2 ** 31) break;
    }
    return replies;
  }

  /** Resolves to the error number of a simple reply. */
  async simpleReply() {
    return (await this.read(16))?.readUInt32BE(4);
  }

  #change() {
    return new Promise((resolve) => {
      const done = () => resolve(this.socket.off('readable', done).off('close', done));
      this.socket.on('readable', done).on('close', done);
    });
  }
}
