// A vhost-user front end and virtio driver that does exactly as it is told. It shares no layout with the engine, and
// reaches its memory through the file, so that losing pages cannot hurt it.
import { closeSync, readSync, writeSync } from 'node:fs';
import { createMemoryFd } from '../../../../dist/engine/aio/mapping.js';
import { startConnecting } from '../../../../dist/engine/net/address.js';
import { native } from '../../../../dist/native/index.js';
import { Family, sockets } from '../../../../dist/native/socket.js';
import { eventually } from '../../../helpers/process.js';
import { MIB } from '../../../helpers/scratch.js';

export const [NEXT, WRITE, INDIRECT] = [1, 2, 4];
export const Type = { read: 0, write: 1, flush: 4, getId: 8, discard: 11, zero: 13 };
export const [OK, IO_ERROR, UNSUPPORTED] = [0, 1, 2];
export const [FLUSH, EVENT_INDEX] = [1n << 9n, 1n << 29n];
export const QUEUE_SIZE = 128;
/** Below it lie the queues. */
export const DATA = MIB;
const USER_BASE = 2 ** 40;
const BASE_FEATURES = (1n << 32n) | (1n << 30n) | (1n << 28n);
const [REPLY_ACK, BACKEND_CHANNEL, CONFIG] = [1 << 3, 1 << 5, 1 << 9];

/** Little-endian fields. `widths` has one digit for each, in bytes. */
export function pack(widths, ...values) {
  return Buffer.concat(
    values.map((value, index) => {
      const field = Buffer.alloc(8);
      field.writeBigUInt64LE(BigInt(value));
      return field.subarray(0, Number(widths[index]));
    }),
  );
}

export const header = (type, sector) => pack('448', type, 0, sector);
export const region = (address, size, fileOffset = address) =>
  pack('8888', address, size, USER_BASE + address, fileOffset);

/** Takes `[address, length, flags]`s and links them, from index `first`. An own `next` may follow the flags. */
export function linked(buffers, first = 0) {
  const entries = buffers.map(([address, length, flags = 0, next], index) => {
    const continues = next === undefined && index < buffers.length - 1;
    return pack('8422', address, length, flags | (continues ? NEXT : 0), next ?? first + index + 1);
  });
  return Buffer.concat(entries);
}

/** Polls without a timer at first, since most answers take microseconds. */
async function soon(condition) {
  for (let turn = 0; turn < 200; turn++) {
    const value = condition();
    if (value) return value;
    await new Promise(setImmediate);
  }
  return eventually(condition);
}

export class FrontEnd {
  fds = [];
  passed = [];

  constructor(t, path, memoryBytes = 32 * MIB) {
    this.path = path;
    this.memoryBytes = memoryBytes;
    this.memory = this.own(createMemoryFd(memoryBytes));
    this.connect();
    t.teardown(() => this.fds.splice(0).forEach((fd) => closeSync(fd)));
  }

  /** With its memory shared and queue 0 running. */
  static async start(t, path, { features, memoryBytes } = {}) {
    const front = new FrontEnd(t, path, memoryBytes);
    await front.negotiate(features);
    return [front, await new Queue(front, 0).start()];
  }

  own(fd) {
    this.fds.push(fd);
    return fd;
  }

  connect() {
    this.socket = this.own(startConnecting({ family: Family.unix, name: this.path, port: 0 }));
  }

  hangUp() {
    sockets.socketShutdown(this.socket);
  }

  async negotiate(features = FLUSH) {
    this.send(16, pack('8', REPLY_ACK | BACKEND_CHANNEL | CONFIG));
    await this.tell(2, pack('8', BASE_FEATURES | features));
    await this.tell(5, Buffer.concat([pack('8', 1), region(0, this.memoryBytes)]), [this.memory]);
  }

  sendBytes(bytes, fds = []) {
    sockets.socketSendWithFds(this.socket, bytes, Int32Array.from(fds));
  }

  send(request, payload = Buffer.alloc(0), fds = [], flags = 1) {
    this.sendBytes(Buffer.concat([pack('444', request, flags, payload.length), payload]), fds);
  }

  /** The next message's payload, or null if the connection ends. */
  async receive(socket = this.socket) {
    const [bytes, fds] = [Buffer.alloc(4096), new Int32Array(8)];
    let count;
    await soon(() => (count = sockets.socketReceiveWithFds(socket, bytes, fds)) !== -11);
    this.passed = [...fds].filter((fd) => fd >= 0).map((fd) => this.own(fd));
    return count > 0 ? bytes.subarray(12, count) : null;
  }

  ask(request, payload, fds) {
    this.send(request, payload, fds, 1 | 8);
    return this.receive();
  }

  async tell(request, payload, fds) {
    if ((await this.ask(request, payload, fds))?.readUInt32LE() !== 0)
      throw new Error(`${request} is refused`);
  }

  async config() {
    return (await this.ask(24, Buffer.concat([pack('444', 0, 60, 0), Buffer.alloc(60)]))).subarray(12);
  }

  /** Returns our end. */
  async openBackendChannel() {
    const pair = new Int32Array(2);
    native.socketPair(pair);
    await this.tell(21, undefined, [this.own(pair[1])]);
    return this.own(pair[0]);
  }

  poke(address, bytes) {
    writeSync(this.memory, bytes, 0, bytes.length, address);
  }

  peek(address, length) {
    const bytes = Buffer.alloc(length);
    readSync(this.memory, bytes, 0, length, address);
    return bytes;
  }
}

export class Queue {
  availableIndex = 0;

  constructor(front, index) {
    const base = index * 0x10000;
    const [kick, call, error] = [0, 0, 0].map(() => front.own(native.createEventFd()));
    Object.assign(this, { front, index, kick, call, error });
    Object.assign(this, { table: base, available: base + 0x1000, used: base + 0x2000 });
    Object.assign(this, { headers: base + 0x3000, statuses: base + 0x4000, indirect: base + 0x8000 });
  }

  async start({ size = QUEUE_SIZE, base = this.usedIndex } = {}) {
    const { front, index } = this;
    const places = [this.table, this.used, this.available].map((address) => USER_BASE + address);
    await front.tell(8, pack('44', index, size));
    await front.tell(10, pack('44', index, base));
    await front.tell(9, pack('448888', index, 0, ...places, 0));
    await front.tell(13, pack('8', index), [this.call]);
    await front.tell(14, pack('8', index), [this.error]);
    await front.tell(12, pack('8', index), [this.kick]);
    await front.tell(18, pack('44', index, 1));
    return this;
  }

  /** Resolves to the index that the device would go on from. */
  async stop() {
    return (await this.front.ask(11, pack('44', this.index, 0))).readUInt32LE(4);
  }

  /** As a guest's reset does it. */
  async reset(index = 0) {
    await this.stop();
    this.front.poke(this.available, Buffer.alloc(0x2000));
    for (const ring of [this.available, this.used]) this.front.poke(ring + 2, pack('2', index));
    this.availableIndex = index;
    native.clearEventFd(this.error);
    await this.start();
  }

  get usedIndex() {
    return this.front.peek(this.used + 2, 2).readUInt16LE();
  }

  usedEntry(index) {
    const entry = this.front.peek(this.used + 4 + 8 * (index % QUEUE_SIZE), 8);
    return { head: entry.readUInt32LE(0), length: entry.readUInt32LE(4) };
  }

  status(head = 0) {
    return this.front.peek(this.statuses + head, 1)[0];
  }

  /** The whole chain of a request with these data buffers. */
  frame(type, sector, data = [], head = 0) {
    this.front.poke(this.headers + 16 * head, header(type, sector));
    this.front.poke(this.statuses + head, Buffer.of(0xff));
    const flags = type === Type.read || type === Type.getId ? WRITE : 0;
    const buffers = data.map(([address, length]) => [address, length, flags]);
    return [[this.headers + 16 * head, 16], ...buffers, [this.statuses + head, 1, WRITE]];
  }

  /** A chain of one descriptor, which stands for `buffers`. */
  indirectly(buffers, address = this.indirect) {
    this.front.poke(address, linked(buffers));
    return [[address, 16 * buffers.length, INDIRECT]];
  }

  submit(buffers, head = 0) {
    this.front.poke(this.table + 16 * head, linked(buffers, head));
    this.announce(head);
  }

  announce(head, step = 1) {
    this.front.poke(this.available + 4 + 2 * (this.availableIndex % QUEUE_SIZE), pack('2', head));
    this.availableIndex = (this.availableIndex + step) & 0xffff;
    this.front.poke(this.available + 2, pack('2', this.availableIndex));
    native.signalEventFd(this.kick);
  }

  /** Resolves to 'broken', or to the status of the request at descriptor 0 once all are used. */
  async outcome() {
    const result = await soon(
      () => (native.clearEventFd(this.error) === 0 && 'broken') || this.usedIndex === this.availableIndex,
    );
    return result === 'broken' ? result : this.status();
  }

  run(buffers) {
    this.submit(buffers);
    return this.outcome();
  }

  request(type, sector, ...data) {
    return this.run(this.frame(type, sector, data));
  }

  /** Whether there was an interrupt since the last call. Asking the device something lets it finish its turn. */
  async wasInterrupted() {
    await this.front.config();
    return native.clearEventFd(this.call) === 0;
  }
}
