import { mkdirSync, mkdtempSync, realpathSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import test from 'ava';
import { loadConfig } from '../../dist/config/load.js';

test.beforeEach((t) => {
  t.context.folder = realpathSync(mkdtempSync(join(tmpdir(), 'config é, ')));
});
test.afterEach.always((t) => rmSync(t.context.folder, { recursive: true }));

function load(t, content, flags) {
  const path = join(t.context.folder, 'exports.yaml');
  writeFileSync(path, content);
  return loadConfig(path, flags);
}

async function refusal(t, content) {
  const error = await t.throwsAsync(load(t, content), { name: 'EngineError', code: 'EINVAL' });
  return error.message.replaceAll(`${t.context.folder}/`, '');
}

const SAMPLE = 'exports:\n  - type: fuse\n    id: a\n    image: my dïsk, 1.img\n    mountpoint: m\n';
const utf16 = (text) => Buffer.from(text, 'utf16le');

for (const [form, content] of Object.entries({
  'a UTF-8 byte-order mark': `\ufeff${SAMPLE}`,
  'CRLF line ends': SAMPLE.replaceAll('\n', '\r\n'),
  'CR line ends': SAMPLE.replaceAll('\n', '\r'),
  'UTF-16LE and a mark': utf16(`\ufeff${SAMPLE}`),
  'UTF-16BE and a mark': utf16(`\ufeff${SAMPLE}`).swap16(),
  'UTF-16LE and no mark': utf16(SAMPLE),
  'UTF-16BE and no mark': utf16(SAMPLE).swap16(),
  'document markers': `---\n${SAMPLE}---\n`,
})) {
  test(`a file with ${form} loads`, async (t) => {
    t.is((await load(t, content)).exports[0].image, join(t.context.folder, 'my dïsk, 1.img'));
  });
}

test('an empty file and empty sections mean the defaults', async (t) => {
  for (const content of ['', '\ufeff', '# nothing\n', '---\n', 'exports:\nblockdevs: ~\n']) {
    t.deepEqual(await load(t, content), { objects: [], blockdevs: [], exports: [] });
  }
});

test("scalars follow the schema, not YAML's guesses", async (t) => {
  const { blockdevs } = await load(
    t,
    `blockdevs:
      - { driver: file, node-name: no, filename: 1e3, read-only: YES, cache.direct: On, discard: on }
      - { driver: file, node-name: null, filename: 2024.10, locking: false }`,
  );
  const filename = (name) => join(t.context.folder, name);
  t.like(blockdevs, [
    {
      'node-name': 'no',
      filename: filename('1e3'),
      'read-only': true,
      cache: { direct: true },
      discard: 'unmap',
    },
    { 'node-name': 'null', filename: filename('2024.10'), locking: 'off' },
  ]);
});

test('anchors and merge keys share options between entries', async (t) => {
  const { blockdevs } = await load(
    t,
    `blockdevs:
      - &base { driver: null-co, node-name: a, size: 1M, cache: &cache { direct: on } }
      - { <<: *base, node-name: b, cache: *cache, cache.no-flush: on }`,
  );
  t.deepEqual(blockdevs[0].cache, { direct: true });
  t.like(blockdevs[1], { 'node-name': 'b', size: 2 ** 20, cache: { direct: true, 'no-flush': true } });
});

test("flags add to the file's lists, and their paths start from the working directory", async (t) => {
  const config = await load(t, `iothreads: 1\n${SAMPLE}`, {
    export: ['fuse,id=b,image=i,mountpoint=m'],
    iothreads: '3',
  });
  t.is(config.iothreads, 3);
  t.deepEqual(
    config.exports.map(({ mountpoint }) => mountpoint),
    [join(t.context.folder, 'm'), join(process.cwd(), 'm')],
  );
});

test('".." means what it means to the kernel when a folder is a symbolic link', async (t) => {
  const { folder } = t.context;
  mkdirSync(join(folder, 'real/inner'), { recursive: true });
  symlinkSync('real/inner', join(folder, 'link'));
  writeFileSync(join(folder, 'link/c.yaml'), 'pidfile: ../p');
  t.is((await loadConfig(join(folder, 'link/c.yaml'))).pidfile, join(folder, 'real/p'));
  t.is((await load(t, 'pidfile: link/../p')).pidfile, `${folder}/link/../p`);
});

test('a misspelt key is reported with its file, line, column and the nearest key', async (t) => {
  t.is(
    await refusal(t, SAMPLE.replace('mountpoint', 'mount-point')),
    'exports.yaml:5:5: exports[0] has no option "mount-point". Did you mean "mountpoint"?',
  );
});

const bomb = Array.from({ length: 30 }, (_, n) => `k${n + 1}: &a${n + 1} [*a${n}, *a${n}]`).join('\n');

for (const [problem, content, message] of [
  ['a misspelt value', `${SAMPLE}    io-uring: atuo`, /:6:15: exports\[0\].io-uring .* Did you mean "auto"/],
  ['a word that is no switch', `${SAMPLE}    writable: maybe`, /:6:15: .* must be on or off, but is "maybe"/],
  ['a missing option', SAMPLE.replace('    id: a\n', ''), /:2:5: exports\[0\] needs the option "id"/],
  ['a key without a value', 'pidfile:', /:1:9: pidfile has no value/],
  ['null as a path', 'pidfile: null', /pidfile has no value/],
  ['a repeated key', 'iothreads: 1\niothreads: 2', /:2:1: "iothreads" is given twice/],
  ['a dotted key that repeats a nested one', 'a: { b: 1 }\na.b: 2', /:2:1: "a.b" is given twice/],
  ['a repeated id', SAMPLE + SAMPLE.slice(9), /:7:9: .*"a" is already used by .*exports.yaml:3:9/],
  ['a trace that is no list', 'trace: {}', /trace must be a list/],
  ['a list at the top', '- a', /the configuration must be a map of options, but is a list/],
  ['a tab as indentation', 'exports:\n\t- a', /:2:1: .*tabs/],
  ['a no-break space after a key', 'iothreads: 1\nexports:\u00a0\n  - a', /no-break space/],
  ['an invisible character in a key', 'io\u200bthreads: 1', /"io\\u200bthreads". Did you mean "iothreads"/],
  ['a second document', 'iothreads: 1\n---\niothreads: 2', /:2:1: a second YAML document/],
  ['Latin-1 text', Buffer.from(SAMPLE, 'latin1'), /^exports.yaml:4: this line is not valid UTF-8/],
  ['an oversized file', '#'.repeat(2 ** 20 + 1), /larger than 1 MiB/],
  ['deep nesting', '['.repeat(20_000) + ']'.repeat(20_000), /nested/],
  ['an alias bomb', `k0: &a0 x\n${bomb}`, /more than 200000 values/],
  ['an alias cycle', 'exports: &a [*a]', /nested/],
  ['a key that names the prototype', '__proto__.polluted: 1', /has no option "__proto__"/],
]) {
  test(`${problem} is refused`, async (t) => {
    t.regex(await refusal(t, content), message);
  });
}

test('a file that cannot be read is named', async (t) => {
  await t.throwsAsync(loadConfig(join(t.context.folder, 'none')), {
    code: 'ENOENT',
    message: /none: no such file/,
  });
  await t.throwsAsync(loadConfig(t.context.folder), { code: 'EISDIR' });
});
