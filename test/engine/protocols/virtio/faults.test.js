import test from 'ava';
import fc from 'fast-check';
import { readShape } from '../../../../dist/engine/protocols/virtio/shape.js';
import { Config, RequestType } from '../../../../dist/engine/virtio/layout.js';
import { ConfigAccess, Request } from '../../../../dist/engine/virtio/vhost-user.js';
import { startEngine } from '../../../helpers/engine.js';
import { MIB, scratch } from '../../../helpers/scratch.js';
import { startFaultyServer } from './_faulty-server.js';

async function setUp(t) {
  const path = scratch(t).path('socket');
  const server = startFaultyServer(t, path);
  const engine = await startEngine(t, { iothreads: 1 });
  const add = (options) =>
    engine.execute('blockdev-add', {
      'node-name': 'disk',
      driver: 'virtio-blk-vhost-user',
      path,
      ...options,
    });
  return { server, engine, add };
}

const changed = (fields) => (answer) => Object.assign(answer, fields);

test('a bad answer fails its request, and the next one gets a new connection', async (t) => {
  const { server, engine, add } = await setUp(t);
  await add({ timeout: 2 });
  const disk = await engine.open('disk');
  for (const [spoil, message] of [
    [changed({ head: 1 }), /descriptor 1, which starts no request/],
    [changed({ head: 4 }), /descriptor 4, which starts no request/],
    [changed({ head: 0xfffffffc }), /starts no request/],
    [changed({ length: 100 }), /4096 bytes with 100/],
    [changed({ length: 0xffffffff }), /4096 bytes with 4294967295/],
    [changed({ count: 2 }), /more requests than it was sent/],
    [changed({ status: undefined }), /no valid status/],
    [changed({ status: 1, length: 1 }), /reported an I\/O error/],
    [(_, connection) => (connection.hangUp(), false), /closed the connection/],
    [(_, connection) => (connection.cutMemory(), false), /cut the shared memory short/],
    [() => false, /answered nothing for 2 s/],
  ]) {
    server.spoil = spoil;
    await t.throwsAsync(disk.read(0, 4096), { code: 'EIO', message });
    server.spoil = () => true;
    t.is((await disk.read(0, 4096)).length, 4096);
  }
});

test('a bad handshake is refused with its reason', async (t) => {
  const { server, add } = await setUp(t);
  const config = (offset, value) => (payload) => (
    payload.writeUInt32LE(value, ConfigAccess.data + offset),
    payload
  );
  for (const [spoiled, spoil, message] of [
    [Request.getFeatures, () => undefined, /did not finish the handshake within 1 s/],
    [Request.getFeatures, () => Buffer.alloc(2), /too short/],
    [Request.getFeatures, () => Buffer.alloc(5000), /does not speak vhost-user/],
    [Request.getFeatures, (payload) => payload.fill(0, 4), /predates virtio 1\.0/],
    [Request.getProtocolFeatures, (payload) => payload.fill(0), /not a block device/],
    [Request.getConfig, () => Buffer.alloc(0), /configuration of a disk/],
    [Request.getConfig, config(Config.blockSize, 1000), /block size, 1000/],
    [Request.getConfig, config(Config.capacity + 4, 0xffffffff), /more than 2\^53/],
  ]) {
    server.spoilReply = (request, payload) => (request === spoiled ? spoil(payload) : payload);
    await t.throwsAsync(add({ timeout: 1 }), { message });
  }
  await t.throwsAsync(add({ path: scratch(t).path('none') }), { message: /none: .*no such file/ });
  await t.throwsAsync(add({ driver: 'virtio-blk-vhost-vdpa', path: scratch(t).file('plain') }), {
    message: /not a vhost-vdpa device/,
  });
  await t.throwsAsync(add({ driver: 'virtio-blk-vhost-vdpa', path: scratch(t).path('none') }), {
    message: /kernel module vhost_vdpa/,
  });
  await t.throwsAsync(add({ driver: 'virtio-blk-vhost-vdpa', path: '/dev/fdset/9' }), {
    message: /no such fdset/,
  });
});

test('a flush goes to the device, and none succeeds after one has failed', async (t) => {
  const { server, engine, add } = await setUp(t);
  await add();
  const disk = await engine.open('disk');
  // This device has no request for zeroes.
  await disk.writeZeroes(0, 512);
  server.spoil = changed({ status: 1 });
  await t.throwsAsync(disk.flush(), { code: 'EIO', message: /Cannot flush/ });
  server.spoil = () => true;
  await t.throwsAsync(disk.flush(), { message: /may be lost/ });
  t.deepEqual(server.types, [RequestType.write, RequestType.flush]);
});

test('any configuration space gives usable limits or a refusal', (t) => {
  const word = fc.oneof(fc.constantFrom(0, 1, 512, 4096), fc.nat({ max: 0xffffffff }));
  const words = fc.array(word, { minLength: Config.bytes / 4, maxLength: Config.bytes / 4 });
  const property = fc.property(fc.bigInt(0n, 0xffffn), words, (features, config) => {
    try {
      const shape = readShape(features, Buffer.from(Uint32Array.from(config).buffer), MIB);
      const lengths = [shape.sizeBytes, shape.maxTransferBytes, shape.maxDiscardBytes, shape.maxZeroBytes];
      const fits = shape.maxTransferBytes > 0 && shape.maxTransferBytes <= MIB;
      return fits && lengths.every((length) => length >= 0 && length % shape.blockBytes === 0);
    } catch (error) {
      return error.name === 'EngineError';
    }
  });
  t.notThrows(() => fc.assert(property, { seed: 1, numRuns: 500 }));
});

test('the schema shows that vhost-vdpa takes an fdset', async (t) => {
  const schema = await (await startEngine(t, {})).execute('query-qmp-schema');
  const named = (name) => schema.find((entry) => entry.name === name);
  const { variants } = named(named('blockdev-add')['arg-type']);
  const featuresOf = (driver) => named(variants.find((variant) => variant.case === driver).type).features;
  t.deepEqual(featuresOf('virtio-blk-vhost-vdpa'), ['fdset']);
  t.is(featuresOf('virtio-blk-vhost-user'), undefined);
});
