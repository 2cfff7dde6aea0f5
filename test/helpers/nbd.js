import { once } from 'node:events';
import { createServer } from 'node:net';
import { rawNode, startEngine, startServer } from './engine.js';
import { python, run } from './process.js';
import { scratch } from './scratch.js';

export { RawPeer, requestBytes } from './nbd-peer.js';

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

/** Two fio jobs, each on a connection of its own, write and verify. */
export function verifyOverNbd(uri, sizeBytes, options) {
  const job = '--name=verify --ioengine=nbd --rw=randwrite --iodepth=32 --bsrange=512-256k --numjobs=2';
  const checks = '--verify=crc32c --verify_fatal=1 --verify_state_save=0';
  const halves = [`--size=${sizeBytes / 2}`, `--offset_increment=${sizeBytes / 2}`];
  return run('fio', [...job.split(' '), `--uri=${uri}`, ...checks.split(' '), ...halves], options);
}
