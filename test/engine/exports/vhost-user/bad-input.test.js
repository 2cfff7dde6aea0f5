import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { constants, ftruncateSync, openSync, readdirSync, readSync, writeSync } from 'node:fs';
import test from 'ava';
import fc from 'fast-check';
import { createMemoryFd } from '../../../../dist/engine/aio/mapping.js';
import { native } from '../../../../dist/native/index.js';
import { startDaemon } from '../../../helpers/engine.js';
import { eventually, run } from '../../../helpers/process.js';
import { MIB, scratch } from '../../../helpers/scratch.js';
import { withoutAio } from '../../../helpers/wrappers.js';
import {
  DATA,
  FrontEnd,
  INDIRECT,
  IO_ERROR,
  linked,
  NEXT,
  OK,
  pack,
  Queue,
  QUEUE_SIZE,
  region,
  Type,
  WRITE,
} from './_front-end.js';
import { guestMappings, qcow2Node, vhostExport } from './_setup.js';

const END = 32 * MIB;
const cleanUps = [];
const whole = { teardown: (step) => cleanUps.unshift(step) };
let daemon, image, path, bystander;

test.before(async () => {
  const files = scratch(whole);
  [image, path] = [files.path('disk.qcow2'), files.path('vhost.sock')];
  await run('qemu-img', ['create', '-f', 'qcow2', image, '64M']);
  daemon = await startDaemon(whole, {
    iothreads: 1,
    blockdevs: [qcow2Node(image), { 'node-name': 'slow', driver: 'null-co', 'latency-ns': 1e8 }],
    exports: [
      vhostExport(path),
      vhostExport(`${path}.two`, { id: 'two', 'num-queues': 2 }),
      vhostExport(files.path('other.sock'), { id: 'other' }),
      vhostExport(`${path}.slow`, { id: 'slow', 'node-name': 'slow' }),
    ],
  });
  [, bystander] = await FrontEnd.start(whole, files.path('other.sock'));
});

test.after.always(async () => {
  for (const step of cleanUps) await step();
});

/** Afterwards another export of the same node, on the same thread, must still work. */
function testBadInput(title, body) {
  test.serial(title, async (t) => {
    await body(t);
    t.is(await bystander.request(Type.write, 0, [DATA, 512]), OK);
  });
}

const chain = (make) => (queue) => queue.submit(make(queue, ...queue.frame(Type.read, 0)));

for (const [name, submit] of Object.entries({
  'a descriptor loop': chain((_, head) => [head, [DATA, 0, NEXT, 1]]),
  'a loop in an indirect table': chain((queue, head) => queue.indirectly([head, [DATA, 512, NEXT, 0]])),
  'a link past the table': chain((_, head) => [head, [DATA, 512, NEXT, QUEUE_SIZE]]),
  'a link past an indirect table': chain((queue, head) => queue.indirectly([head, [DATA, 512, NEXT, 2]])),
  'an indirect table that names itself': chain((queue) => queue.indirectly([[queue.indirect, 16, INDIRECT]])),
  'an indirect table of an odd length': chain(() => [[DATA, 40, INDIRECT]]),
  'a huge indirect table': chain(() => [[DATA, 16 * MIB, INDIRECT]]),
  'an indirect table outside memory': chain(() => [[END - 16, 32, INDIRECT]]),
  'a buffer that passes the end of memory': chain((_, head, status) => [
    head,
    [END - 511, 512, WRITE],
    status,
  ]),
  'an address that wraps': chain((_, head, status) => [head, [2n ** 64n - 256n, 512, WRITE], status]),
  'a request of more than 4 GiB': chain((queue, head, status) =>
    queue.indirectly([head, ...Array(200).fill([0, END, WRITE]), status]),
  ),
  'a short header': chain((_, [address], status) => [[address, 15], status]),
  'a request with no status': chain((_, head) => [head]),
  'a buffer to read after one to write': chain((_, head, status) => [status, head]),
  'a head past the table': (queue) => queue.announce(QUEUE_SIZE),
  'an index that leaps': (queue) => queue.announce(0, QUEUE_SIZE + 1),
})) {
  testBadInput(`${name} stops its queue until a reset`, async (t) => {
    const [, queue] = await FrontEnd.start(t, path);
    submit(queue);
    t.is(await queue.outcome(), 'broken');
    t.is(queue.usedIndex, 0);
    await queue.reset();
    t.is(await queue.request(Type.read, 0, [DATA, 512]), OK);
  });
}

testBadInput('a bad position or length fails only its request', async (t) => {
  const [, queue] = await FrontEnd.start(t, path);
  for (const type of [Type.read, Type.write]) {
    for (const sector of [(64 * MIB) / 512 - 1, 2n ** 55n, 2n ** 64n - 1n]) {
      t.is(await queue.request(type, sector, [DATA, 1024]), IO_ERROR);
    }
    t.is(await queue.request(type, 0, [DATA, 100]), IO_ERROR);
  }
});

testBadInput('a request keeps to what was checked, and cannot be submitted twice', async (t) => {
  const [front, queue] = await FrontEnd.start(t, `${path}.slow`);
  queue.submit(queue.frame(Type.read, 0, [[DATA, 512]]));
  queue.announce(0);
  t.is(await queue.outcome(), 'broken');
  front.poke(queue.table, linked(Array(3).fill([2n ** 50n, 2 ** 31, WRITE])));
  t.is(await queue.stop(), 1);
  t.deepEqual([queue.status(), queue.usedEntry(0)], [OK, { head: 0, length: 513 }]);
});

testBadInput('a ring of a bad size or in a bad place fails only its queue', async (t) => {
  const [front] = await FrontEnd.start(t, path);
  for (const [fields, size] of [
    [{}, 0],
    [{}, 100],
    [{}, 2 ** 31],
    [{ used: END - 8 }],
    [{ available: 0x1001 }],
  ]) {
    const queue = Object.assign(new Queue(front, 0), fields);
    await queue.stop();
    await queue.start({ size });
    t.is(await queue.outcome(), 'broken');
  }
});

testBadInput('descriptors that the front end makes blocking do not stall the thread', async (t) => {
  const [front, queue] = await FrontEnd.start(t, `${path}.two`);
  // Both queues wake for one kick, and the second finds it taken.
  await Object.assign(new Queue(front, 1), { kick: queue.kick }).start();
  native.clearEventFd(queue.call);
  writeSync(queue.call, pack('8', 2n ** 64n - 2n));
  for (const fd of [queue.kick, queue.call]) native.setNonBlocking(fd, 0);
  for (let round = 0; round < 3; round++) t.is(await queue.request(Type.flush, 0), OK);
  await front.config();
  // Only the kernel's own signal, which cannot wait, reaches this count. A write after a check could be overtaken.
  const count = Buffer.alloc(8);
  readSync(queue.call, count);
  t.is(count.readBigUInt64LE(), 2n ** 64n - 1n);
});

testBadInput('no interrupt is lost in a long run of them', async (t) => {
  const [, queue] = await FrontEnd.start(t, path);
  await queue.wasInterrupted();
  // More than the daemon's AIO context holds.
  const request = queue.frame(Type.getId, 0, [[DATA, 20]]);
  for (let round = 0; round < 300; round++) await queue.run(request);
  await queue.stop();
  const count = Buffer.alloc(8);
  readSync(queue.call, count);
  t.is(count.readBigUInt64LE(), 300n);
});

testBadInput('a socket carries interrupts, and does not stall the thread when full', async (t) => {
  const [front, queue] = await FrontEnd.start(t, path);
  const pair = new Int32Array(2);
  native.socketPair(pair);
  const [ours, theirs] = [...pair].map((fd) => front.own(fd));
  await front.tell(13, pack('8', 0), [theirs]);
  for (const fd of pair) native.setNonBlocking(fd, 1);
  t.is(readSync(ours, Buffer.alloc(16)), 8);
  const fill = () => {
    for (;;) writeSync(theirs, Buffer.alloc(4096));
  };
  t.throws(fill, { code: 'EAGAIN' });
  native.setNonBlocking(theirs, 0);
  for (let round = 0; round < 3; round++) t.is(await queue.request(Type.flush, 0), OK);
});

testBadInput('a pipe is refused as a call or error descriptor', async (t) => {
  const [front] = await FrontEnd.start(t, path);
  // Node makes no pipes of its own.
  const shell = spawn('sh', ['-c', `sh -c 'echo $$; read line' | cat`]);
  t.teardown(() => shell.stdin.end());
  const pid = Number(await once(shell.stdout, 'data'));
  const pipe = front.own(openSync(`/proc/${pid}/fd/1`, constants.O_WRONLY));
  for (const request of [13, 14])
    await t.throwsAsync(front.tell(request, pack('8', 0), [pipe]), { message: /refused/ });
});

testBadInput('memory that shrinks fails the request or the queue', async (t) => {
  const scattered = [
    [2 * DATA, 512],
    [3 * DATA, 512],
  ];
  for (const [type, sector, data, expected] of [
    [Type.read, 0, [[2 * DATA, 4096]], IO_ERROR],
    [Type.write, 0, [[2 * DATA, 4096]], IO_ERROR],
    [Type.write, 65536, [[2 * DATA, MIB]], IO_ERROR],
    [Type.read, 0, scattered, 'broken'],
    [Type.write, 0, scattered, 'broken'],
  ]) {
    const [front, queue] = await FrontEnd.start(t, path);
    ftruncateSync(front.memory, DATA);
    t.is(await queue.request(type, sector, ...data), expected);
    front.hangUp();
  }
  const [front, queue] = await FrontEnd.start(t, path);
  ftruncateSync(front.memory, 0);
  await front.config();
  await queue.stop();
});

testBadInput('a bad message is refused, and ends the connection if it cannot be', async (t) => {
  const [front, queue] = await FrontEnd.start(t, path);
  const small = front.own(createMemoryFd(4096));
  const table = (...regions) => Buffer.concat([pack('8', regions.length), ...regions]);
  for (const message of [
    [999],
    [8, pack('44', 1, 128)],
    [8, pack('2', 0)],
    [12, pack('8', 0), [small]],
    [13, pack('8', 0)],
    [13, pack('8', 0), [small]],
    [5, table(region(0, 4096))],
    [5, table(region(0, 8192)), [small]],
    [5, table(region(0, 4096)), [queue.kick]],
    [5, table(region(0, 4096), region(0, 4096)), [small, small]],
    [37, table(region(END, 2 ** 50, 0)), [small]],
    [38, table(region(END, 4096))],
    [32, pack('88224', 16, 0, 1, 128, 0), [small]],
  ]) {
    await t.throwsAsync(front.tell(...message), { message: /refused/ });
  }
  t.is(await queue.request(Type.flush, 0), OK);
  front.hangUp();
  for (const bytes of [pack('444', 999, 1, 0), pack('444', 1, 2, 0), pack('444', 2, 1, 2 ** 31)]) {
    front.connect();
    front.sendBytes(bytes);
    t.is(await front.receive(), null);
  }
});

testBadInput('random descriptors get an answer or stop the queue', async (t) => {
  const [front, queue] = await FrontEnd.start(t, path);
  const address = fc.constantFrom(DATA, DATA + 1, DATA + 4096, queue.indirect, END - 16, END, 2 ** 53);
  const descriptor = fc.tuple(address, fc.constantFrom(0, 1, 16, 48, 512, 2 ** 32 - 1), fc.nat(7), fc.nat(6));
  const tables = fc.array(descriptor, { minLength: 6, maxLength: 6 });
  const property = fc.asyncProperty(tables, fc.nat(14), async (table, type) => {
    const [head, status] = queue.frame(type, 0);
    front.poke(queue.indirect, linked([...table, status]));
    if ((await queue.run([head, ...table.slice(1), status])) === 'broken') await queue.reset();
  });
  await t.notThrowsAsync(fc.assert(property, { seed: 8, numRuns: 150 }));
});

testBadInput('random messages leave no descriptor and no mapping behind', async (t) => {
  const front = new FrontEnd(t, path);
  const countFds = async () => (await front.config(), readdirSync(`/proc/${daemon.pid}/fd`).length);
  const before = await countFds();
  const { kick } = new Queue(front, 0);
  const words = fc.array(fc.constantFrom(0, 0, 0, 1, 128, 4096, 2 ** 32 - 1), { maxLength: 12, size: 'max' });
  const message = fc.tuple(
    fc.nat(40),
    words,
    fc.array(fc.constantFrom(front.memory, kick), { maxLength: 3 }),
  );
  for (const [request, values, fds] of fc.sample(message, { seed: 8, numRuns: 400 })) {
    if ((await front.ask(request, pack('4'.repeat(12), ...values), fds)) === null) front.connect();
  }
  front.hangUp();
  front.connect();
  t.is(await countFds(), before);
  await t.notThrowsAsync(eventually(() => guestMappings(daemon.pid) === 2));
});

test.serial('without Linux AIO, the export is refused with the reason', async (t) => {
  const config = {
    blockdevs: [{ 'node-name': 'disk', driver: 'null-co' }],
    exports: [vhostExport(`${path}.none`)],
  };
  await t.throwsAsync(startDaemon(t, config, { wrapper: withoutAio }), { message: /Linux AIO.*io_setup/ });
});

test.serial('after all that, the daemon stops cleanly and the image has no errors', async (t) => {
  t.is((await daemon.stop()).code, 0);
  t.regex(daemon.output.stderr, /descriptors form a loop/);
  await run('qemu-img', ['check', image]);
});
