import { once } from 'node:events';
import { createServer } from 'node:net';
import test from 'ava';
import fc from 'fast-check';
import { EngineError } from '../../../../dist/config/errors.js';
import { parseNbdUri } from '../../../../dist/config/nbd-uri.js';
import { counted, u16, u32, u64 } from '../../../../dist/engine/nbd/messages.js';
import { startEngine } from '../../../helpers/engine.js';
import { RawPeer, unixAddress } from '../../../helpers/nbd.js';
import { scratch } from '../../../helpers/scratch.js';

const [DATA, HOLE, STRUCTURED_REPLY, GO] = [1, 2, 8, 7];
const data = (offset, text) => [DATA, u64(offset), Buffer.from(text)];
const hole = (offset, length) => [HOLE, u64(offset), u32(length)];

async function shakeHands(peer) {
  peer.write(Buffer.from('NBDMAGICIHAVEOPT'), u16(3));
  await peer.read(4);
  for (let option; option !== GO;) {
    const header = await peer.read(16);
    option = header.readUInt32BE(8);
    await peer.read(header.readUInt32BE(12));
    const reply = (type, ...fields) =>
      peer.write(u64(0x3e889045565a9n), u32(option), u32(type), counted(...fields));
    if (option === GO) reply(3, u16(0), u64(1001), u16(1));
    reply(option === GO || option === STRUCTURED_REPLY ? 1 : 2 ** 31 + 1);
  }
}

/** Returns a function that reads six bytes from a server that answers with the given chunks. */
async function openMock(t) {
  const path = scratch(t).path('mock.sock');
  let chunks;
  const server = createServer(async (socket) => {
    const peer = new RawPeer(socket);
    await shakeHands(peer);
    for (let request; (request = await peer.read(28))?.readUInt16BE(6) === 0;) {
      const cookie = request.subarray(8, 16);
      const encode = ([type, ...fields], index) => [
        u32(0x668e33ef),
        u16(Number(index === chunks.length - 1)),
        u16(type),
        cookie,
        counted(...fields),
      ];
      peer.write(...chunks.flatMap(encode));
    }
    socket.destroy();
  }).listen(path);
  await once(server, 'listening');
  t.teardown(() => server.close());
  const engine = await startEngine(t, {
    blockdevs: [{ driver: 'nbd', 'node-name': 'disk', server: unixAddress(path) }],
  });
  const disk = await engine.open('disk');
  return async (...reply) => {
    chunks = reply;
    return String(await disk.read(0, 6));
  };
}

test.serial('chunks may come in any order, but must cover the read and stay inside it', async (t) => {
  const read = await openMock(t);
  t.is(await read(data(4, 'ef'), hole(2, 2), data(0, 'ab')), 'ab\0\0ef');
  await t.throwsAsync(read(data(0, 'ab'), data(4, 'ef')), { message: /left out part/ });
  await t.throwsAsync(read(data(3, 'def'), data(3, 'def')), { message: /left out part/ });
  await t.throwsAsync(read([0]), { message: /left out part/ });
  await t.throwsAsync(read(data(0, 'abcdefg')), { message: /not asked for/ });
  await t.throwsAsync(read(hole(2n ** 63n, 6)), { message: /not asked for/ });
  await t.throwsAsync(read([2 ** 15 + 9, u32(28), u16(0)]), { code: 'ENOSPC' });
  t.is(await read(data(0, 'abcdef')), 'abcdef');
});

test.serial("random replies give an error or the server's own bytes, never stale ones", async (t) => {
  const read = await openMock(t);
  const range = fc.tuple(fc.nat(6), fc.nat(6));
  const chunk = fc.oneof(
    range.map(([offset, length]) => data(offset, 'x'.repeat(length))),
    range.map((fields) => hole(...fields)),
    fc.tuple(fc.constantFrom(0, 2, 5, 6, 99, 2 ** 15 + 1), fc.uint8Array({ maxLength: 30 })),
  );
  await fc.assert(
    fc.asyncProperty(fc.array(chunk, { minLength: 1, maxLength: 3 }), async (chunks) => {
      t.is(await read(data(0, 'stale!')), 'stale!');
      await read(...chunks).then(
        (text) => t.regex(text, /^[x\0]{6}$/),
        (error) => t.true(error instanceof EngineError),
      );
    }),
    { seed: 1, numRuns: 60 },
  );
});

test('a URI gives an address, a name and TLS settings', (t) => {
  t.like(parseNbdUri('nbd://localhost'), {
    address: { host: 'localhost', port: '10809' },
    exportName: '',
    tls: undefined,
  });
  t.like(parseNbdUri('nbd://[::1]:7//a/../b%20c'), {
    address: { host: '::1', port: '7' },
    exportName: '/a/../b c',
  });
  t.like(parseNbdUri('nbds+unix://alice@/disk?socket=/a+b&tls-psk-file=k'), {
    address: unixAddress('/a+b'),
    exportName: 'disk',
    tls: { username: 'alice', keyFile: 'k' },
  });
  for (const uri of [
    'nbd+unix:///disk',
    'nbd://localhost?tls-certificates=x',
    'nbd://localhost/%',
    'disk.img',
  ]) {
    t.throws(() => parseNbdUri(uri), { message: /is not an NBD URI/ });
  }
});

test('any text after a scheme is a URI or is refused by name', (t) => {
  const property = fc.property(fc.constantFrom('nbd://', 'nbds+unix://'), fc.string(), (scheme, rest) => {
    try {
      return typeof parseNbdUri(scheme + rest).exportName === 'string';
    } catch (error) {
      return error instanceof EngineError;
    }
  });
  t.notThrows(() => fc.assert(property, { seed: 1 }));
});
