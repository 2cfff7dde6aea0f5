import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { counted, u16, u32, u64 } from '../../dist/engine/nbd/messages.js';
import { rawNode, startEngine, startServer } from './engine.js';
import { python, run } from './process.js';
import { scratch } from './scratch.js';

export const unixAddress = (path) => ({ type: 'unix', path });
export const unixUri = (path, name = 'disk', scheme = 'nbd') => `${scheme}+unix:///${name}?socket=${path}`;

export function nbdExport(options = {}) {
  return { type: 'nbd', id: 'nbd', 'node-name': 'disk', writable: true, ...options };
}

export async function freePort(host = '127.0.0.1') {
  const server = createServer().listen(0, host);
  await once(server, 'listening');
  const { port } = server.address();
  await once(server.close(), 'close');
  return String(port);
}

/** A raw image, served on a unix socket. `start` is `startEngine` or `startDaemon`. */
export async function serveOverNbd(t, contents, { server, exported, config, start = startEngine } = {}) {
  const files = scratch(t);
  const image = files.file('disk.img', contents);
  const socket = files.path('nbd.sock');
  const engine = await start(t, {
    iothreads: 2,
    blockdevs: [rawNode(image, { discard: 'unmap' })],
    'nbd-server': { addr: unixAddress(socket), ...server },
    exports: [nbdExport(exported)],
    ...config,
  });
  return { files, image, socket, engine, uri: unixUri(socket) };
}

export async function startNbdkit(t, socket, args) {
  const pidfile = scratch(t).path('nbdkit.pid');
  const command = ['nbdkit', '--foreground', '--unix', socket, '--pidfile', pidfile, ...args];
  const server = await startServer(t, command, pidfile);
  // Asked politely, it waits for its idle clients to leave.
  t.teardown(() => server.stop('SIGKILL'));
  return server;
}

export function startQemuNbd(t, socket, args) {
  const pidfile = scratch(t).path('qemu-nbd.pid');
  return startServer(
    t,
    ['qemu-nbd', '--persistent', '--socket', socket, '--pid-file', pidfile, ...args],
    pidfile,
  );
}

/** Runs Python with libnbd. `connect()` gives a handle on `uri` that leaves all checks to the server. */
export function withLibnbd(uri, script) {
  const prelude = `
import nbd
def connect(*contexts, **settings):
    h = nbd.NBD()
    h.set_strict_mode(0)
    h.set_uri_allow_local_file(True)
    for context in contexts: h.add_meta_context(context)
    for name, value in settings.items(): getattr(h, 'set_' + name)(value)
    h.connect_uri(args[0])
    return h
def refusal(call, *values):
    try: call(*values)
    except nbd.Error as error: return error.errno
def status(h, length, offset, flags=0):
    found = {}
    h.block_status(length, offset, lambda context, _, extents, error: found.update({context: extents}), flags)
    return found
`;
  const indent = /^\n?( *)/.exec(script)[1];
  return python(prelude + script.replaceAll(`\n${indent}`, '\n'), uri);
}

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

/** Two fio jobs, each on a connection of its own, write and verify. */
export function verifyOverNbd(uri, sizeBytes, options) {
  const job = '--name=verify --ioengine=nbd --rw=randwrite --iodepth=32 --bsrange=512-256k --numjobs=2';
  const checks = '--verify=crc32c --verify_fatal=1 --verify_state_save=0';
  const halves = [`--size=${sizeBytes / 2}`, `--offset_increment=${sizeBytes / 2}`];
  return run('fio', [...job.split(' '), `--uri=${uri}`, ...checks.split(' '), ...halves], options);
}
