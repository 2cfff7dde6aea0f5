// A door is one client's way into an export: `read`, `write`, `zero`, `flush` and `close`.
import { open } from 'node:fs/promises';
import { counted, u16 } from '../../dist/engine/nbd/messages.js';
import { RawPeer, requestBytes } from '../../test/helpers/nbd-peer.js';

const OPTION_GO = 7;
const REPLY_ACK = 1;
const Command = { read: 0, write: 1, flush: 3, writeZeroes: 6 };
const UNTRACKED = { teardown() {} };

/** No request may fail, whatever dies. */
export class FuseDoor {
  #file;

  constructor(session, id) {
    this.name = id;
    this.path = session.files.path(id);
    this.fioFlags = [`--filename=${id}`, '--ioengine=libaio', '--direct=1'];
  }

  #open() {
    return (this.#file ??= open(this.path, 'r+'));
  }

  async read(offset, length) {
    const { buffer, bytesRead } = await (await this.#open()).read(Buffer.alloc(length), 0, length, offset);
    return buffer.subarray(0, bytesRead);
  }

  async write(offset, data) {
    const { bytesWritten } = await (await this.#open()).write(data, 0, data.length, offset);
    if (bytesWritten !== data.length) throw new Error(`Only ${bytesWritten} bytes were written.`);
  }

  /** Node has no `fallocate`. */
  zero(offset, length) {
    return this.write(offset, Buffer.alloc(length));
  }

  async flush() {
    await (await this.#open()).datasync();
  }

  async close() {
    const file = this.#file;
    this.#file = undefined;
    await (await file)?.close();
  }
}

/** One request at a time. After the death of an IOThread, and only then, it connects again and repeats it. */
export class NbdDoor {
  #peer;
  #connectedEpoch;

  constructor(session, id) {
    this.name = id;
    this.session = session;
    this.fioFlags = ['--ioengine=nbd', `--uri=nbd+unix:///${id}?socket=nbd.sock`];
    this.mayDisconnect = true;
  }

  read = (offset, length) => this.#request(Command.read, offset, length);
  write = (offset, data) => this.#request(Command.write, offset, data.length, data);
  zero = (offset, length) => this.#request(Command.writeZeroes, offset, length);
  flush = () => this.#request(Command.flush, 0, 0);

  close() {
    this.#peer?.socket.destroy();
    this.#peer = undefined;
  }

  async #connect() {
    this.#connectedEpoch = this.session.epoch;
    this.#peer = await RawPeer.greeted(UNTRACKED, this.session.files.path('nbd.sock'));
    const replies = await this.#peer.option(OPTION_GO, counted(Buffer.from(this.name)), u16(0));
    return replies.at(-1)?.type === REPLY_ACK;
  }

  /** Resolves to undefined if the connection ends. */
  async #attempt(type, offset, length, data = Buffer.alloc(0)) {
    if (this.#peer === undefined && !(await this.#connect())) return undefined;
    this.#peer.write(requestBytes(type, offset, length), data);
    const errno = await this.#peer.simpleReply();
    if (errno > 0) throw new Error(`The server answered with error ${errno}.`);
    return errno === undefined ? undefined : this.#peer.read(type === Command.read ? length : 0);
  }

  async #request(...request) {
    for (;;) {
      const reply = await this.#attempt(...request);
      if (reply !== undefined) return reply;
      if (!this.session.sawDeathSince(this.#connectedEpoch)) throw new Error('The server hung up.');
      this.session.count('NBD reconnections');
      this.close();
    }
  }
}
