import { createCipheriv, randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { existsSync, openSync, readFileSync } from 'node:fs';
import { writeFile } from 'node:fs/promises';
import { connect, createServer } from 'node:net';
import test from 'ava';
import { serveImage, startEngine } from '../../helpers/engine.js';
import { verifyWithFio } from '../../helpers/fio.js';
import { eventually, python, run } from '../../helpers/process.js';
import { Monitor } from '../../helpers/qmp.js';
import { MIB, scratch } from '../../helpers/scratch.js';

async function startWithMonitor(t, config = {}) {
  const files = scratch(t);
  const socket = files.path('qmp.sock');
  const engine = await startEngine(t, { monitor: socket, ...config });
  return { files, socket, engine, open: (capabilities) => Monitor.open(t, socket, capabilities) };
}

const socketChardev = (options) => ({
  chardevs: [{ backend: 'socket', id: 'a', ...options }],
  monitors: [{ chardev: 'a' }],
});

test.serial('events reach every client that has negotiated, and quit closes the engine', async (t) => {
  const { files, socket, engine, open } = await startWithMonitor(t, {
    blockdevs: [{ driver: 'null-co', 'node-name': 'disk' }],
  });
  const [first, second, silent] = [await open(), await open(), await open(null)];
  t.like(first.greeting.QMP, { version: { qemu: { major: 10 } }, capabilities: ['oob'] });
  t.regex(first.greeting.QMP.version.package, /^block-engine \d/);
  await first.execute('block-export-add', {
    type: 'fuse',
    id: 'a',
    'node-name': 'disk',
    mountpoint: files.file('mount'),
  });
  await first.execute('quit');
  t.like(await second.next(), { event: 'BLOCK_EXPORT_DELETED', data: { id: 'a' } });
  t.is(await silent.next(), undefined);
  t.is(await engine.closed, undefined);
  t.false(existsSync(socket));
});

test.serial('an out-of-band command overtakes one that waits, and closing ends that wait', async (t) => {
  const { files, engine, open } = await startWithMonitor(t);
  const monitor = await open({ enable: ['oob'] });
  const data = { addr: { type: 'unix', data: { path: files.path('wait.sock') } }, wait: true };
  monitor.socket.write(
    JSON.stringify({
      execute: 'chardev-add',
      arguments: { id: 'a', backend: { type: 'socket', data } },
      id: 1,
    }),
  );
  monitor.socket.write('{"exec-oob": "query-iothreads", "id": 2}');
  t.deepEqual(await monitor.reply(), { return: [], id: 2 });
  await engine.close();
  t.like(await monitor.reply(), { id: 1, error: { class: 'GenericError' } });
});

test.serial('an error names the key, and the connection stays usable', async (t) => {
  const monitor = await (await startWithMonitor(t)).open();
  const add = (options) =>
    monitor.execute('blockdev-add', { driver: 'null-co', 'node-name': 'a', ...options });
  await t.throwsAsync(add({ cache: { direct: 'on' } }), { message: /cache\.direct must be true or false/ });
  await t.throwsAsync(add({ szie: 1 }), { message: /"szie"/ });
  await t.throwsAsync(add({ size: 2 ** 63 }), { message: /size must be at most/ });
  await t.throwsAsync(add({ size: 'x'.repeat(2 * MIB) }), { message: /more than 1048576 bytes/ });
  t.deepEqual(await add({}), {});
});

test.serial(
  'a client that sends and never reads is held back, and stalls neither I/O nor others',
  async (t) => {
    const { engine, files, mountpoint } = await serveImage(t, 8 * MIB);
    const path = files.path('qmp.sock');
    const { chardevs } = engine.supervisor;
    await chardevs.add({ backend: 'socket', id: 'a', path, server: true, wait: false, 'max-connections': 2 });
    chardevs.addMonitor({ chardev: 'a' });
    const deaf = connect(path)
      .pause()
      .on('error', () => undefined);
    t.teardown(() => deaf.destroy());
    deaf.write(`{"execute": "qmp_capabilities"}${'{"execute": "query-qmp-schema"}'.repeat(100_000)}`);
    await verifyWithFio(mountpoint, 8 * MIB);
    t.deepEqual(await (await Monitor.open(t, path)).execute('query-block'), []);
    t.true(deaf.writableLength > 0, 'the engine has stopped reading');

    await eventually(() => {
      for (let count = 0; count < 1000; count++)
        engine.supervisor.emit('BLOCK_EXPORT_DELETED', { id: 'x'.repeat(100) });
      return engine.logged.some((text) => text.includes('stopped reading'));
    });
    await t.notThrowsAsync(engine.close());
  },
);

test.serial('a server takes its clients in turn, and answers one that has half closed', async (t) => {
  const engine = await startEngine(
    t,
    socketChardev({ host: '127.0.0.1', port: '0', server: true, wait: false }),
  );
  const [{ filename }] = await engine.execute('query-chardev');
  const address = { host: '127.0.0.1', port: Number(/:(\d+),/.exec(filename)[1]) };
  const first = await Monitor.open(t, address);
  const second = new Monitor(
    t,
    connect(address).end('{"execute": "qmp_capabilities"}{"execute": "query-block"}'),
  );
  await first.execute('query-block');
  t.is(second.socket.bytesRead, 0);
  first.socket.destroy();
  t.truthy((await second.next()).QMP);
  t.deepEqual(
    [await second.next(), await second.next(), await second.next()],
    [{ return: {} }, { return: [] }, undefined],
  );
});

test.serial('a client chardev connects again', async (t) => {
  const path = scratch(t).path('peer.sock');
  const server = createServer().listen(path);
  t.teardown(() => server.close());
  const starting = startEngine(t, socketChardev({ path, reconnect: 1 }));
  for (let round = 0; round < 2; round++) {
    const monitor = new Monitor(t, (await once(server, 'connection'))[0]);
    t.truthy((await monitor.next()).QMP);
    monitor.socket.destroy();
  }
  await starting;
});

test.serial('a monitor reads commands from a file, and writes to a file or a ring', async (t) => {
  const files = scratch(t);
  const [path, input] = [
    files.path('out'),
    files.file('in', '{"execute": "qmp_capabilities", "id": "done"}'),
  ];
  const engine = await startEngine(t, {
    chardevs: [
      { backend: 'file', id: 'a', path, 'input-path': input },
      { backend: 'ringbuf', id: 'b' },
    ],
    monitors: [{ chardev: 'a' }, { chardev: 'b' }],
  });
  await eventually(() => readFileSync(path, 'utf8').includes('{"return": {}, "id": "done"}'));
  t.regex(await engine.execute('ringbuf-read', { device: 'b', size: 1000 }), /^\{"QMP"/);
});

test.serial('descriptors that a client passes in open as /dev/fdset/N, and can be reopened', async (t) => {
  const { files, socket, engine } = await startWithMonitor(t);
  const image = files.file('disk.img', 'old data');
  const { replies } = await python(
    `
    import socket
    client = socket.socket(socket.AF_UNIX); client.connect(args[0]); lines = client.makefile(); lines.readline()
    def send(command, arguments={}, *flags):
        message = json.dumps({'execute': command, 'arguments': arguments}).encode()
        socket.send_fds(client, [message], [os.open(args[1], mode) for mode in flags])
        return json.loads(lines.readline())
    send('qmp_capabilities')
    report(replies=[send('add-fd'), send('add-fd', {'opaque': 'ro'}, os.O_RDONLY),
                    send('add-fd', {'fdset-id': 7}, os.O_RDONLY), send('add-fd', {'fdset-id': 7}, os.O_RDWR | os.O_APPEND)])`,
    socket,
    image,
  );
  t.deepEqual(
    replies.map((reply) => reply.error?.class ?? reply.return['fdset-id']),
    ['GenericError', 0, 7, 7],
  );
  t.deepEqual((await engine.execute('query-fdsets'))[0], {
    'fdset-id': 0,
    fds: [{ fd: replies[1].return.fd, opaque: 'ro' }],
  });

  const node = (id, options) => ({
    driver: 'file',
    'node-name': 'disk',
    filename: `/dev/fdset/${id}`,
    ...options,
  });
  await t.throwsAsync(engine.execute('blockdev-add', node(0)), { message: /no read-write descriptor/ });
  await t.throwsAsync(engine.execute('blockdev-add', node(1)), { message: /no such fdset/ });
  await engine.execute('blockdev-add', node(7, { 'read-only': true }));
  const reader = await engine.open('disk');
  await engine.execute('blockdev-reopen', { options: [node(7)] });
  await engine.execute('remove-fd', { 'fdset-id': 7 });
  await t.throwsAsync(engine.execute('remove-fd', { 'fdset-id': 0, fd: 1 }), { code: 'ENOENT' });
  await (await engine.open('disk')).write(0, Buffer.from('new'));
  t.is(String(await reader.read(0, 8)), 'new data');
  t.is(readFileSync(image, 'utf8'), 'new data');
});

test.serial('a node does not follow its fdset to another file', async (t) => {
  const files = scratch(t);
  const engine = await startEngine(t, {});
  engine.supervisor.fdsets.add({ fd: openSync(files.file('first'), 'r') }, 0);
  engine.supervisor.fdsets.add({ fd: openSync(files.file('second'), 'r+') }, 0);
  const node = { driver: 'file', 'node-name': 'disk', filename: '/dev/fdset/0' };
  await engine.execute('blockdev-add', { ...node, 'read-only': true });
  await t.throwsAsync(engine.execute('blockdev-reopen', { options: [node] }), { message: /another file/ });
});

test.serial('a secret can come through a pipe', async (t) => {
  const file = scratch(t).path('pipe');
  await run('mkfifo', [file]);
  const [engine] = await Promise.all([
    startEngine(t, { objects: [{ 'qom-type': 'secret', id: 'word', file }] }),
    writeFile(file, 'sesame'),
  ]);
  t.is(Buffer.from(engine.supervisor.objects.find('word').live.value).toString(), 'sesame');
});

test.serial('query-qmp-schema is closed, and leads to options and feature flags', async (t) => {
  const engine = await startEngine(t, {});
  const schema = await engine.execute('query-qmp-schema');
  const byName = new Map(schema.map((entry) => [entry.name, entry]));
  t.is(byName.size, schema.length);
  const mentioned = [...JSON.stringify(schema).matchAll(/"(?:arg-|ret-|element-)?type":"([^"]+)"/g)];
  t.deepEqual(
    mentioned.filter(([, name]) => !byName.has(name)),
    [],
  );
  const commands = schema.filter((entry) => entry['meta-type'] === 'command').map(({ name }) => ({ name }));
  t.deepEqual(commands, await engine.execute('query-commands'));

  const options = byName.get(byName.get('blockdev-add')['arg-type']);
  const member = (type, name) => type.members.find((candidate) => candidate.name === name);
  const file = byName.get(options.variants.find((variant) => variant.case === 'file').type);
  t.deepEqual(member(options, 'read-only'), { name: 'read-only', type: 'bool', default: null });
  t.deepEqual(byName.get(member(file, 'aio').type).values, ['threads', 'native', 'io_uring']);
  t.deepEqual(byName.get('nbd-server-add').features, ['deprecated']);
  t.is(byName.get('BLOCK_EXPORT_DELETED')['meta-type'], 'event');
});

test.serial('query-iothreads gives real threads, and follows qom-set', async (t) => {
  const engine = await startEngine(t, { objects: [{ 'qom-type': 'iothread', id: 'io' }] });
  await engine.execute('qom-set', { path: 'io', property: 'poll-max-ns', value: 0 });
  const [thread] = await engine.execute('query-iothreads');
  t.like(thread, { id: 'io', 'poll-max-ns': 0 });
  t.not(thread['thread-id'], process.pid);
  t.true(existsSync(`/proc/self/task/${thread['thread-id']}`));
  await engine.execute('object-del', { id: 'io' });
  await eventually(() => !existsSync(`/proc/self/task/${thread['thread-id']}`));
});

test.serial('a wrapped secret is decrypted, holds on to its key, and is never shown', async (t) => {
  const [key, iv] = [randomBytes(32), randomBytes(16)];
  const cipher = createCipheriv('aes-256-cbc', key, iv);
  const data = Buffer.concat([cipher.update('open sesame'), cipher.final()]).toString('base64');
  const engine = await startEngine(t, {
    objects: [
      { 'qom-type': 'secret', id: 'key', file: scratch(t).file('key', key) },
      { 'qom-type': 'secret', id: 'word', data, format: 'base64', keyid: 'key', iv: iv.toString('base64') },
    ],
  });
  t.is(Buffer.from(engine.supervisor.objects.find('word').live.value).toString(), 'open sesame');
  await t.throwsAsync(engine.execute('qom-get', { path: 'word', property: 'data' }), { code: 'EACCES' });
  await t.throwsAsync(engine.execute('object-del', { id: 'key' }), { message: /in use by secret "word"/ });
  await t.throwsAsync(engine.execute('object-add', { 'qom-type': 'secret', id: 'a', file: '/dev/zero' }), {
    message: /larger than 1 MiB/,
  });
  for (const id of ['word', 'key']) await engine.execute('object-del', { id });
});
