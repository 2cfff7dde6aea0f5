import { randomBytes } from 'node:crypto';
import { readFileSync } from 'node:fs';
import test from 'ava';
import fc from 'fast-check';
import { createMemoryFd } from '../../../../dist/engine/aio/mapping.js';
import { rawNode, startDaemon, startEngine } from '../../../helpers/engine.js';
import { eventually, python, run } from '../../../helpers/process.js';
import { ENGINE } from '../../../helpers/qmp.js';
import { flushCount, GIB, KIB, loopDevice, MIB, scratch } from '../../../helpers/scratch.js';
import {
  DATA,
  EVENT_INDEX,
  FLUSH,
  FrontEnd,
  header,
  IO_ERROR,
  linked,
  OK,
  pack,
  Queue,
  QUEUE_SIZE,
  region,
  Type,
  UNSUPPORTED,
  WRITE,
} from './_front-end.js';
import { guestMappings, qcow2Node, vhostExport } from './_setup.js';

async function serve(t, blockdev, exportOptions, frontOptions) {
  const path = scratch(t).path('vhost.sock');
  const engine = await startEngine(t, {
    iothreads: 2,
    blockdevs: [blockdev].flat(),
    exports: [vhostExport(path, exportOptions)],
  });
  const [front, queue] = await FrontEnd.start(t, path, frontOptions);
  return { engine, front, queue, path };
}

const slowNode = (latencyMs) => ({ 'node-name': 'disk', driver: 'null-co', 'latency-ns': latencyMs * 1e6 });

test.serial('requests cut at any byte reach a qcow2 from both threads', async (t) => {
  const image = scratch(t).path('disk.qcow2');
  await run('qemu-img', ['create', '-f', 'qcow2', image, '16M']);
  await run('qemu-io', ['-c', 'write -c -P 7 0 128k', image]);
  const { engine, front, queue } = await serve(t, qcow2Node(image), { 'num-queues': 2 });
  const queues = [queue, await new Queue(front, 1).start()];
  const model = Buffer.alloc(16 * MIB).fill(7, 0, 128 * KIB);
  for (const each of queues) {
    front.poke(DATA, Buffer.alloc(4096));
    t.is(await each.request(Type.read, 8, [DATA, 4096]), OK);
    t.deepEqual(front.peek(DATA, 4096), model.subarray(0, 4096));
  }
  const length = fc.oneof(fc.integer({ min: 1, max: 9000 }), fc.integer({ min: 120 * KIB, max: 900 * KIB }));
  const cuts = fc.array(fc.tuple(length, fc.constantFrom(0, 0, 1, 4096)), { minLength: 1, maxLength: 12 });
  const property = fc.asyncProperty(cuts, fc.nat(8000), fc.nat(1), async (parts, sector, thread) => {
    let address = DATA;
    const buffers = parts.map(([bytes, gap]) => [(address += gap + bytes) - bytes, bytes]);
    buffers.at(-1)[1] += -parts.reduce((sum, [bytes]) => sum + bytes, 0) & 511;
    const gather = () => Buffer.concat(buffers.map((buffer) => front.peek(...buffer)));
    for (const [at, bytes] of buffers) front.poke(at, randomBytes(bytes));
    const data = gather();
    data.copy(model, sector * 512);
    const [writer, reader] = [queues[thread], queues[1 - thread]];
    t.is(await writer.run(writer.indirectly(writer.frame(Type.write, sector, buffers))), OK);
    for (const [at, bytes] of buffers) front.poke(at, Buffer.alloc(bytes));
    t.is(await reader.request(Type.read, sector, ...buffers), OK);
    t.is(reader.usedEntry(reader.usedIndex - 1).length, data.length + 1);
    t.true(gather().equals(data));
  });
  await fc.assert(property, { seed: 8, numRuns: 25 });
  await engine.close();
  await run('qemu-img', ['check', image]);
  await run('qemu-img', ['compare', image, scratch(t).file('model.img', model)]);
});

test.serial('every type of request works, in any framing', async (t) => {
  const image = scratch(t).file('disk.img', Buffer.alloc(MIB + 100, 1));
  const { front, queue } = await serve(t, rawNode(image, { discard: 'unmap' }));
  const ranges = (type, ...list) => {
    front.poke(DATA, Buffer.concat(list.map((range) => pack('844', ...range))));
    return queue.request(type, 0, [DATA, 16 * list.length]);
  };
  t.is(await ranges(Type.zero, [0, 1, 0]), OK);
  t.is(await ranges(Type.zero, [8, 8, 1]), OK);
  t.is(await ranges(Type.discard, [128, 128, 0], [512, 128, 0]), OK);
  t.is(await ranges(Type.discard, [0, 8, 1]), UNSUPPORTED);
  t.is(await ranges(Type.zero, [0, 8, 2]), UNSUPPORTED);
  t.is(await ranges(Type.discard, [1024, 8, 0], [2048, 8, 0]), IO_ERROR);
  t.is(await queue.request(Type.flush, 0), OK);
  t.is(await queue.request(99, 0), UNSUPPORTED);
  t.is(await queue.request(Type.getId, 0, [DATA, 20]), OK);
  t.is(front.peek(DATA, 20).toString(), 'vhost_user_blk'.padEnd(20, '\0'));
  const stored = readFileSync(image);
  t.deepEqual(
    [0, 1, 8, 128, 256, 512, 1024].map((sector) => stored[sector * 512]),
    [0, 1, 0, 0, 1, 0, 1],
  );

  // The header in two parts, and the status in the data's buffer.
  front.poke(DATA, header(Type.read, 1).subarray(0, 9));
  front.poke(DATA + 20, Buffer.alloc(7));
  await queue.run([
    [DATA, 9],
    [DATA + 20, 7],
    [DATA + 64, 513, WRITE],
  ]);
  t.deepEqual(front.peek(DATA + 64, 513), Buffer.alloc(513, 1).fill(OK, 512));

  // The last sector has only 100 bytes in the file.
  t.is((await front.config()).readUInt32LE(0), 2049);
  t.is(await queue.request(Type.read, 2048, [DATA, 512]), OK);
  t.deepEqual(front.peek(DATA, 512), Buffer.alloc(512).fill(1, 0, 100));
  front.poke(DATA, Buffer.alloc(512, 5));
  t.is(await queue.request(Type.write, 2048, [DATA, 512]), OK);
  t.deepEqual(readFileSync(image).subarray(MIB), Buffer.alloc(512, 5));
});

test.serial(
  'a read-only disk with large blocks says so, and refuses writes and partial blocks',
  async (t) => {
    const image = scratch(t).file('disk.img', MIB);
    const { front, queue } = await serve(t, rawNode(image), { writable: false, 'logical-block-size': 4096 });
    t.is((await front.ask(1)).readUInt32LE() & (1 << 5), 1 << 5);
    t.is((await front.config()).readUInt32LE(20), 4096);
    t.is(await queue.request(Type.read, 8, [DATA, 4096]), OK);
    t.is(await queue.request(Type.read, 1, [DATA, 4096]), IO_ERROR);
    t.is(await queue.request(Type.read, 8, [DATA, 512]), IO_ERROR);
    t.is(await queue.request(Type.write, 8, [DATA, 4096]), IO_ERROR);
  },
);

test.serial('a flush reaches the disk, and so does each write of a driver that cannot flush', async (t) => {
  const device = await loopDevice(t, scratch(t).file('disk.img', MIB));
  const { front, queue } = await serve(t, { 'node-name': 'disk', driver: 'host_device', filename: device });
  const flushesOf = async (...request) => {
    const before = flushCount(device);
    t.is(await queue.request(...request), OK);
    return flushCount(device) - before;
  };
  t.is(await flushesOf(Type.write, 0, [DATA, 4096]), 0);
  t.not(await flushesOf(Type.flush, 0), 0);
  await front.negotiate(0n);
  t.not(await flushesOf(Type.write, 0, [DATA, 4096]), 0);
  // A switchable write cache, which only an earlier back end can have offered.
  await front.negotiate(FLUSH | (1n << 11n));
  t.not(await flushesOf(Type.write, 0, [DATA, 4096]), 0);
});

test.serial('interrupts and kicks follow the event index as it wraps, or else the flags', async (t) => {
  const { front, queue } = await serve(t, slowNode(0));
  const interrupts = async () => {
    await queue.wasInterrupted();
    await queue.request(Type.flush, 0);
    return queue.wasInterrupted();
  };
  t.true(await interrupts());
  await eventually(() => front.peek(queue.used, 2).readUInt16LE() === 0);
  front.poke(queue.available, pack('2', 1));
  t.false(await interrupts());

  await front.negotiate(FLUSH | EVENT_INDEX);
  await queue.reset(0xfffe);
  front.poke(queue.available + 4 + 2 * QUEUE_SIZE, pack('2', 0xffff));
  t.deepEqual([await interrupts(), await interrupts(), await interrupts()], [false, true, false]);
  await eventually(() => front.peek(queue.used + 4 + 8 * QUEUE_SIZE, 2).readUInt16LE() === 1);
  t.is(await queue.stop(), 1);
  t.is(front.peek(queue.used + 4 + 8 * QUEUE_SIZE, 2).readUInt16LE(), 1, 'a stopped queue asks for kicks');
});

test.serial('writes of zeroes count towards the data in flight', async (t) => {
  const { front, queue } = await serve(t, slowNode(500));
  front.poke(DATA, pack('844', 0, 8, 0));
  for (let head = 0; head <= 64; head++) {
    const buffers = queue.frame(head < 64 ? Type.zero : Type.getId, 0, [[DATA + (head & 64), 16]], head);
    front.poke(queue.table + 16 * head, linked(queue.indirectly(buffers, queue.indirect + 64 * head)));
    front.poke(queue.available + 4 + 2 * head, pack('2', head));
  }
  queue.announce(0, 65);
  t.is(await queue.outcome(), OK);
  t.not(queue.usedEntry(0).head, 64);
});

test.serial('memory may be large, and come and go while the queue runs', async (t) => {
  const data = randomBytes(64 * KIB);
  const image = scratch(t).file('disk.img', data);
  const { front, queue } = await serve(t, rawNode(image), {}, { memoryBytes: 9 * GIB });
  for (const address of [4 * GIB - 4096, 9 * GIB - data.length]) {
    t.is(await queue.request(Type.read, 0, [address, data.length]), OK);
    t.true(front.peek(address, data.length).equals(data));
  }
  const extra = front.own(createMemoryFd(MIB));
  const payload = Buffer.concat([pack('8', 0), region(9 * GIB, 64 * KIB, 100)]);
  await front.tell(37, payload, [extra]);
  t.is(await queue.request(Type.read, 0, [9 * GIB - 1000, 4096]), OK);
  t.deepEqual(readFileSync(`/proc/self/fd/${extra}`).subarray(100, 3196), data.subarray(1000, 4096));
  await front.tell(38, payload);
  t.is(guestMappings(), 2);
  t.is(await queue.request(Type.read, 0, [9 * GIB, 4096]), 'broken');
});

test.serial(
  'memory is unmapped, and the next front end let in, only after requests have finished',
  async (t) => {
    const { engine, front, queue, path } = await serve(t, slowNode(200));
    const submit = async () => {
      queue.submit(queue.frame(Type.read, 0, [[DATA, 4096]]));
      await front.config();
      await front.config();
    };
    await submit();
    await front.negotiate();
    t.is(queue.usedIndex, 1);
    await t.throwsAsync(engine.execute('block-export-del', { id: 'vhost' }), { message: /still in use/ });

    await submit();
    front.hangUp();
    const next = new FrontEnd(t, path);
    await next.config();
    t.deepEqual([queue.usedIndex, queue.status(), guestMappings()], [2, OK, 0]);
  },
);

test.serial('a resize is announced', async (t) => {
  const { engine, front } = await serve(t, rawNode(scratch(t).file('disk.img', MIB)));
  const channel = await front.openBackendChannel();
  await engine.execute('block_resize', { 'node-name': 'disk', size: 2 * MIB });
  t.not(await front.receive(channel), null);
  t.is((await front.config()).readUInt32LE(0), 4096);
});

test.serial(
  'after kill -9, just the unfinished requests run again, though later ones had finished',
  async (t) => {
    const files = scratch(t);
    const path = files.path('vhost.sock');
    const start = (node) => startDaemon(t, { iothreads: 1, blockdevs: [node], exports: [vhostExport(path)] });
    const daemon = await start(slowNode(60_000));
    const front = new FrontEnd(t, path);
    const queue = new Queue(front, 0);
    const area = await front.ask(31, pack('88224', 0, 0, 1, QUEUE_SIZE, 0));
    const [log] = front.passed;
    const attach = async () => {
      await front.tell(32, area, [log]);
      await front.negotiate();
      await queue.start();
    };
    await attach();
    front.poke(DATA, Buffer.alloc(512, 9));
    queue.submit(queue.frame(Type.write, 3, [[DATA, 512]], 20), 20);
    queue.submit(queue.frame(Type.write, 5, [[DATA, 512]], 10), 10);
    queue.submit(queue.frame(Type.getId, 0, [[2 * DATA, 20]], 30), 30);
    await eventually(() => queue.usedIndex === 1);
    await daemon.stop('SIGKILL');
    queue.submit(queue.frame(Type.flush, 0));

    const image = files.file('disk.img', MIB);
    await start(rawNode(image));
    front.connect();
    await attach();
    t.is(await queue.outcome(), OK);
    t.is(await queue.stop(), 4);
    t.deepEqual([0, 1, 2, 3].map((index) => queue.usedEntry(index).head).sort(), [0, 10, 20, 30]);
    t.deepEqual([readFileSync(image)[3 * 512], readFileSync(image)[5 * 512]], [9, 9]);
  },
);

test.serial("an active mirror's target equals its source although the guest changes a buffer", async (t) => {
  const files = scratch(t);
  const [source, target] = ['source', 'target'].map((name) => files.file(name, MIB));
  const { engine, front, queue } = await serve(t, rawNode(source));
  // The limit holds the second write to the target back, long after the source has it.
  await engine.execute('object-add', { 'qom-type': 'throttle-group', id: 'slow', limits: {} });
  const file = { driver: 'file', filename: target };
  await engine.execute('blockdev-add', {
    driver: 'throttle',
    'node-name': 'target',
    'throttle-group': 'slow',
    file,
  });
  const job = {
    'job-id': 'job',
    device: 'disk',
    target: 'target',
    sync: 'full',
    'copy-mode': 'write-blocking',
  };
  await engine.execute('blockdev-mirror', job);
  await eventually(async () => (await engine.execute('query-jobs'))[0].status === 'ready');
  await engine.execute('qom-set', { path: 'slow', property: 'limits', value: { 'iops-write': 3 } });
  for (const value of [1, 2]) {
    front.poke(DATA, Buffer.alloc(64 * KIB, value));
    queue.submit(queue.frame(Type.write, 0, [[DATA, 64 * KIB]]));
    await eventually(() => readFileSync(source)[64 * KIB - 1] === value);
    front.poke(DATA, Buffer.alloc(64 * KIB, 0xee));
    t.is(await queue.outcome(), OK);
  }
  t.true(readFileSync(target).equals(readFileSync(source)));
});

test.serial('an answered write that needed new room survives kill -9 without a flush', async (t) => {
  const files = scratch(t);
  const formats = ['qcow2', 'vmdk', 'vdi'];
  for (const format of formats) await run('qemu-img', ['create', '-f', format, files.path(format), '8M']);
  const daemon = await startDaemon(t, {
    iothreads: 1,
    blockdevs: formats.map((driver) => qcow2Node(files.path(driver), { driver, 'node-name': driver })),
    exports: formats.map((id) => vhostExport(files.path(`${id}.sock`), { id: `to-${id}`, 'node-name': id })),
  });
  for (const format of formats) {
    const [front, queue] = await FrontEnd.start(t, files.path(`${format}.sock`));
    front.poke(DATA, Buffer.alloc(4096, 9));
    t.is(await queue.request(Type.write, 4096, [DATA, 4096]), OK);
  }
  await daemon.stop('SIGKILL');
  for (const format of formats) await run('qemu-io', ['-r', '-c', 'read -P 9 2M 4k', files.path(format)]);
});

test.serial('an inherited socket serves, unless it is not a unix socket', async (t) => {
  const outcome = await python(
    `
    import socket, struct, subprocess
    def launch(listener, address):
        listener.bind(address); listener.listen()
        export = f'vhost-user-blk,id=e,node-name=n,num-queues=3,addr.type=fd,addr.str={listener.fileno()}'
        line = [*args[1:], '--blockdev', 'null-co,node-name=n', '--export', export]
        return subprocess.Popen(line, pass_fds=[listener.fileno()], stderr=subprocess.PIPE, text=True)
    refused = launch(socket.socket(), ('127.0.0.1', 0))
    daemon, client = launch(socket.socket(socket.AF_UNIX), args[0]), socket.socket(socket.AF_UNIX)
    client.connect(args[0]); client.send(struct.pack('III', 17, 1, 0))
    queues = client.recv(20)[12]
    daemon.terminate()
    report(queues=queues, code=daemon.wait(), refusal=refused.communicate()[1])`,
    scratch(t).path('vhost.sock'),
    ...ENGINE,
  );
  t.like(outcome, { queues: 3, code: 0 });
  t.regex(outcome.refusal, /needs a unix socket/);
});
