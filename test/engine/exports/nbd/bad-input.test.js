import { readdirSync } from 'node:fs';
import test from 'ava';
import fc from 'fast-check';
import { memoryMebibytes } from '../../../../dist/benchmarks/system/usage.js';
import { counted, u16, u32, u64 } from '../../../../dist/engine/nbd/messages.js';
import { startDaemon } from '../../../helpers/engine.js';
import { seeded } from '../../../helpers/model.js';
import { nbdExport, RawPeer, requestBytes, serveOverNbd, unixUri, withLibnbd } from '../../../helpers/nbd.js';
import { eventually, run } from '../../../helpers/process.js';
import { KIB, MIB } from '../../../helpers/scratch.js';

const [READ, WRITE, BLOCK_STATUS] = [0, 1, 7];
const [ACK, UNSUPPORTED, POLICY, INVALID, UNKNOWN, TOO_BIG] = [1, ...[1, 2, 3, 6, 9].map((n) => 2 ** 31 + n)];
const name = (text) => counted(Buffer.from(text));
const descriptors = (pid) => readdirSync(`/proc/${pid}/fd`).length;

test.serial("a bad request gets the protocol's error, and the connection goes on", async (t) => {
  const exports = [nbdExport(), nbdExport({ id: 'fixed', name: 'fixed', writable: false })];
  const { uri, socket } = await serveOverNbd(t, 64 * MIB, { config: { exports } });
  const writable = `
    h = connect('base:allocation'); end = h.get_size()
    report(read=refusal(h.pread, 2, end - 1), far=refusal(h.pread, 512, 2**64 - 1), long=refusal(h.pread, 33 << 20, 0),
        write=refusal(h.pwrite, bytes(99999), end), zero=refusal(h.zero, 1, end), trim=refusal(h.trim, 1, end),
        flags=refusal(h.pwrite, b'x', 0, 1 << 9), status=refusal(status, h, 0, 0), after=h.pread(1, 0).hex())`;
  t.deepEqual(await withLibnbd(uri, writable), {
    ...{ read: 'EINVAL', far: 'EINVAL', long: 'EINVAL', write: 'ENOSPC', zero: 'ENOSPC', trim: 'EINVAL' },
    ...{ flags: 'EINVAL', status: 'EINVAL', after: '00' },
  });
  const readOnly = `h = connect(); report(all=[refusal(h.pwrite, b'x', 0), refusal(h.zero, 1, 0), refusal(h.trim, 1, 0)])`;
  t.deepEqual(await withLibnbd(unixUri(socket, 'fixed'), readOnly), { all: ['EPERM', 'EPERM', 'EPERM'] });
});

test.serial('a bad option is rejected, and a stream that cannot be followed is closed', async (t) => {
  const { socket } = await serveOverNbd(t, MIB);
  const peer = await RawPeer.greeted(t, socket);
  const outcome = async (...option) => (await peer.option(...option)).at(-1).type;
  t.is(await outcome(99, u32(0)), UNSUPPORTED);
  t.is(await outcome(5), POLICY);
  t.is(await outcome(3, u32(0)), INVALID);
  t.is(await outcome(7, u32(2 ** 32 - 1)), INVALID);
  t.is(await outcome(7, name('nothing'), u16(0)), UNKNOWN);
  t.is(await outcome(10, name('disk'), u32(0)), INVALID);
  t.is(await outcome(9, name('disk'), u32(2 ** 32 - 1)), INVALID);
  t.is(await outcome(7, name('disk'), u16(0)), ACK);
  peer.write(requestBytes(77, 0, 0), requestBytes(READ, 0, 0), requestBytes(WRITE, 0, 0));
  t.deepEqual([await peer.simpleReply(), await peer.simpleReply(), await peer.simpleReply()], [22, 0, 0]);
  peer.write(requestBytes(WRITE, 0, 32 * MIB + 1));
  t.is(await peer.simpleReply(), undefined);

  const greedy = await RawPeer.greeted(t, socket);
  greedy.write(Buffer.from('IHAVEOPT'), u32(7), u32(2 ** 31));
  t.is((await greedy.read(20)).readUInt32BE(12), TOO_BIG);
  await greedy.drain();
});

test.serial('extended headers carry 64-bit lengths, and replies repeat all of the cookie', async (t) => {
  const sizeBytes = 2 ** 40;
  const { socket } = await serveOverNbd(t, sizeBytes);
  const peer = await RawPeer.greeted(t, socket);
  await peer.option(11);
  t.is((await peer.option(8))[0].type, 2 ** 31 + 10);
  await peer.option(10, name('disk'), u32(1), name('base:allocation'));
  await peer.option(7, name('disk'), u16(0));
  const cookie = 2n ** 64n - 2n;
  peer.write(requestBytes(BLOCK_STATUS, 512, sizeBytes - 512, { cookie, extended: true }));
  const header = [u32(0x6e8a278c), u16(1), u16(6), u64(cookie), u64(512), u64(24)];
  t.deepEqual(await peer.read(56), Buffer.concat([...header, u32(0), u32(1), u64(sizeBytes - 512), u64(3)]));
});

test.serial('random options and requests harm no other client and leave nothing behind', async (t) => {
  const { socket, engine, uri } = await serveOverNbd(t, MIB, { start: startDaemon });
  const bystander = await RawPeer.ready(t, socket);
  const before = descriptors(engine.pid);
  const bytes = fc.uint8Array({ maxLength: 40 }).map(Buffer.from);
  const number = fc.oneof(fc.nat(2 * MIB), fc.nat(100), fc.constant(2 ** 32 - 1));
  const option = fc
    .tuple(fc.nat(12), bytes)
    .map(([type, data]) => [Buffer.from('IHAVEOPT'), u32(type), counted(data)]);
  const request = fc.tuple(
    fc.nat(8),
    number,
    number,
    fc.record({ flags: fc.nat(3), extended: fc.boolean() }),
  );
  const requests = fc.array(
    fc.oneof(
      request.map((fields) => requestBytes(...fields)),
      bytes,
    ),
  );
  await fc.assert(
    fc.asyncProperty(fc.array(option), fc.subarray([8, 11]), requests, async (options, modes, sent) => {
      const peers = [await RawPeer.greeted(t, socket), await RawPeer.ready(t, socket, ...modes)];
      peers[0].socket.end(Buffer.concat(options.flat()));
      peers[1].socket.end(Buffer.concat(sent));
      await Promise.all(peers.map((peer) => peer.drain()));
    }),
    { seed: 1, numRuns: 80 },
  );
  bystander.write(requestBytes(READ, 0, 1));
  t.is(await bystander.simpleReply(), 0);
  t.is(await run('nbdinfo', ['--size', uri]), `${MIB}\n`);
  await eventually(() => descriptors(engine.pid) <= before);
});

test.serial('stalled clients hold bounded memory, starve nobody, and do not delay a stop', async (t) => {
  const contents = seeded(2).bytes(32 * MIB);
  const { socket, engine, uri } = await serveOverNbd(t, contents, {
    start: startDaemon,
    config: { iothreads: 1 },
  });
  const before = memoryMebibytes(engine.pid, 'current');
  for (let index = 0; index < 24; index++) {
    const peer = await RawPeer.ready(t, socket);
    // Writers come first, because what they hold is never touched and so keeps the test light.
    if (index < 7) peer.write(requestBytes(WRITE, 0, 32 * MIB), Buffer.alloc(KIB));
    else peer.write(...Array(500).fill(requestBytes(READ, 0, 32 * MIB)));
  }
  const script = `
    h, simple = connect(), connect(request_structured_replies=False); d = os.urandom(1 << 20) + bytes(1 << 20) + b'end'
    h.pwrite(d, 5, nbd.CMD_FLAG_FUA)
    report(same=[h.pread(len(d), 5) == d, simple.pread(len(d), 5) == d])`;
  t.deepEqual(await withLibnbd(uri, script), { same: [true, true] });
  t.true(memoryMebibytes(engine.pid, 'current') - before < 100);
  t.like(await engine.stop(), { code: 0 });
});

test.serial('a client beyond max-connections waits until a silent one has timed out', async (t) => {
  const server = { 'max-connections': 1, 'handshake-max-seconds': 1 };
  const { socket, uri, engine } = await serveOverNbd(t, MIB, { server });
  const silent = await RawPeer.greeted(t, socket);
  const waiting = withLibnbd(uri, 'report(multi=connect().can_multi_conn())');
  t.is(await Promise.race([silent.drain().then(() => 'timed out'), waiting]), 'timed out');
  t.falsy((await waiting).multi);
  await eventually(() => /did not finish its handshake/.test(engine.logged.join()));
});

test.serial('a thousand clients are served at once, and each takes under 100 KiB when idle', async (t) => {
  const server = { 'max-connections': 1100, 'handshake-max-seconds': 60 };
  const { socket, engine } = await serveOverNbd(t, Buffer.alloc(MIB, 1), { start: startDaemon, server });
  const before = memoryMebibytes(engine.pid, 'current');
  const peers = await Promise.all(Array.from({ length: 1000 }, () => RawPeer.ready(t, socket)));
  for (const peer of peers) peer.write(requestBytes(READ, 0, 4 * KIB));
  t.deepEqual(new Set(await Promise.all(peers.map((peer) => peer.simpleReply()))), new Set([0]));
  const eachKibibytes = ((memoryMebibytes(engine.pid, 'current') - before) * 1024) / peers.length;
  t.true(eachKibibytes < 100, `${eachKibibytes} KiB`);
});
