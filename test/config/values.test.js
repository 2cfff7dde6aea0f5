import { join } from 'node:path';
import test from 'ava';
import fc from 'fast-check';
import * as z from 'zod';
import { Coercer } from '../../dist/config/coerce.js';
import { readKeyval } from '../../dist/config/keyval.js';
import { loadConfig } from '../../dist/config/load.js';
import { Place } from '../../dist/config/place.js';
import { exportOptions } from '../../dist/config/schemas/export.js';
import { byteSize, filePath } from '../../dist/config/schemas/values.js';
import { parseStrict } from '../../dist/config/validate.js';
import { readYaml } from '../../dist/config/yaml.js';

const RUNS = { seed: 1, numRuns: 300 };
const origin = { label: 'test', directory: '/base' };
const coerce = (schema, input) => new Coercer(false).parse(schema, input, new Place(origin, 'it'));
const size = (text) => coerce(z.strictObject({ size: byteSize }), readKeyval(text, 'size', origin)).size;

const disk = { driver: 'null-co', 'node-name': 'disk' };
const fuse = { type: 'fuse', id: 'a', 'node-name': 'disk', mountpoint: 'm' };

test('sizes take suffixes, fractions and hexadecimal', (t) => {
  const sizes = {
    512: 512,
    '512B': 512,
    '64k': 65536,
    '64 KiB': 65536,
    '1.5M': 1572864,
    '0x200': 512,
    '7P': 7 * 2 ** 50,
  };
  for (const [text, bytes] of Object.entries(sizes)) t.is(size(text), bytes, text);
});

test('a size that is ambiguous, fractional, negative or inexact is refused', (t) => {
  for (const text of ['1GB', '1.5', '-1', '8P', '9007199254740993', '1e3', 'k', '0x1k']) {
    t.throws(() => size(text), { code: 'EINVAL' }, text);
  }
});

test('an object takes the same lenient values as text, and is not changed', async (t) => {
  const source = {
    blockdevs: [{ ...disk, size: '64k', discard: undefined }],
    exports: [{ ...fuse, 'io-uring': true }],
  };
  const copy = structuredClone(source);
  const config = await loadConfig(source);
  t.is(config.blockdevs[0].size, 65536);
  t.like(config.exports[0], { 'io-uring': 'on', mountpoint: join(process.cwd(), 'm'), writable: false });
  t.deepEqual(source, copy);
  t.deepEqual(await loadConfig(config), config);
});

test('a URL or an fdset is not taken for a relative path', (t) => {
  for (const path of ['https://localhost/a/../b', 'nbd+unix:///?socket=s', '/dev/fdset/1']) {
    t.is(coerce(filePath, readYaml(path, origin)), path);
  }
});

test('a new kind of option needs only a schema', (t) => {
  const schema = z.strictObject({
    addr: z.discriminatedUnion('type', [
      z.strictObject({ type: z.literal('inet'), port: z.string() }),
      z.strictObject({ type: z.literal('unix'), path: filePath }),
    ]),
    backing: z.union([z.string(), z.null()]),
    parent: z.string().nullable(),
    limits: z.record(z.string(), byteSize),
    children: z.array(z.lazy(() => z.strictObject({ version: z.literal([2, 3]) }))),
  });
  const text = `{ addr.type: inet, addr.port: 10809, backing: null, parent: "null", limits: { a: 1k },
    children.0.version: 3 }`;
  t.deepEqual(coerce(schema, readYaml(text, origin)), {
    addr: { type: 'inet', port: '10809' },
    backing: null,
    parent: 'null',
    limits: { a: 1024 },
    children: [{ version: 3 }],
  });
});

const raw = (name, file) => ({ driver: 'raw', 'node-name': name, file });
const iothread = { 'qom-type': 'iothread', id: 'io' };
const withExports = (...exports) => ({ objects: [iothread], blockdevs: [disk], exports });
const cycle = raw('a');
cycle.file = cycle;

for (const [problem, config, message] of [
  [
    'a node name that an inline child has',
    { blockdevs: [raw('a', disk), disk] },
    /used by blockdevs\[0\].file/,
  ],
  ['a repeated object id', { objects: [iothread, iothread] }, /"io" is already used/],
  [
    'a repeated mount point',
    withExports(fuse, { ...fuse, id: 'b', mountpoint: './m' }),
    /mountpoint .* already/,
  ],
  ['a top-level node without a name', { blockdevs: [{ driver: 'null-co' }] }, /needs the option "node-name"/],
  ['a child that is defined later', { blockdevs: [raw('a', 'disk'), disk] }, /defined later/],
  ['a node that is its own child', { blockdevs: [raw('a', 'a')] }, /its own child/],
  ['an unknown node', withExports({ ...fuse, 'node-name': 'dsik' }), /Did you mean "disk"/],
  [
    'an unknown iothread',
    withExports({ ...fuse, iothread: ['io', 'pool0'] }),
    /iothread\[1\] .* not defined/,
  ],
  ['an iothread listed twice', withExports({ ...fuse, iothread: ['io', 'io'] }), /twice/],
  ['an export of both a node and an image', withExports({ ...fuse, image: 'i' }), /not both/],
  ['an export of nothing', withExports({ ...fuse, 'node-name': undefined }), /either "node-name" or "image"/],
  ['a format without an image', withExports({ ...fuse, format: 'raw' }), /only with "image"/],
  ['a driver that only QSD has', { blockdevs: [{ driver: 'quorum' }] }, /"quorum" is not supported yet/],
  ['a NUL in a path', { pidfile: 'a\0b' }, /NUL/],
  ['an object that holds itself', { blockdevs: [cycle] }, /nested/],
  ['a value that is not plain data', { pidfile: new Date() }, /plain data/],
]) {
  test(`${problem} is refused`, async (t) => {
    await t.throwsAsync(loadConfig(config), { code: 'EINVAL', message });
  });
}

test("QMP arguments get their defaults, and must have JSON's own types", (t) => {
  const parse = (value) => parseStrict(exportOptions, value, 'block-export-add');
  t.like(parse(fuse), { mountpoint: 'm', writable: false });
  t.throws(() => parse({ ...fuse, writable: 'on' }), {
    code: 'EINVAL',
    message: 'block-export-add: writable must be true or false, but is "on"',
  });
  t.throws(() => parse({ ...fuse, writeable: true }), { message: /"writeable". Did you mean "writable"/ });
  t.throws(() => parse({ ...fuse, 'queue-depth': '8' }), { message: /queue-depth must be a/ });
});

test('any text survives key=value with its commas doubled', (t) => {
  const unit = fc.constantFrom(...',=. aé\n{"');
  fc.assert(
    fc.property(fc.string({ unit }), fc.string({ unit }), (a, b) => {
      const text = `x,a=${a.replaceAll(',', ',,')},b=${b.replaceAll(',', ',,')}`;
      const schema = z.strictObject({ type: z.string(), a: z.string(), b: z.string() });
      t.deepEqual(coerce(schema, readKeyval(text, 'type', origin)), { type: 'x', a, b });
    }),
    RUNS,
  );
});

test('a size with a suffix is exact', (t) => {
  fc.assert(
    fc.property(fc.nat(8191), fc.nat(4), (count, power) => {
      t.is(size(`${count}${'bKmGt'[power]}`), count * 1024 ** power);
    }),
    RUNS,
  );
});

test('arbitrary input is accepted or refused with EINVAL, and leaves prototypes alone', async (t) => {
  const word = fc.constantFrom(
    ...'driver raw file null-co node-name size cache 0 __proto__ constructor a'.split(' '),
  );
  const noise = fc
    .array(fc.oneof(word, fc.constantFrom(...',.={}[]:"&*!\n- ')))
    .map((parts) => parts.join(''));
  const attempt = async (action) => {
    try {
      await action();
    } catch (error) {
      if (error.code !== 'EINVAL') throw error;
    }
  };
  await fc.assert(
    fc.asyncProperty(
      noise,
      fc.anything({ key: word, values: [word, fc.jsonValue()] }),
      async (text, value) => {
        await attempt(() => loadConfig({}, { blockdev: [text] }));
        await attempt(() => loadConfig({}, { blockdev: [`{${text}}`] }));
        await attempt(() => loadConfig({ blockdevs: [value] }));
        await attempt(() => readYaml(text, origin));
      },
    ),
    RUNS,
  );
  t.deepEqual(Object.keys(Object.prototype), []);
});
