import { createCipheriv, createHash } from 'node:crypto';
import { truncateSync, writeFileSync } from 'node:fs';
import test from 'ava';
import { IoBuffer } from '../../../dist/engine/aio/buffer.js';
import { SectorCipher } from '../../../dist/engine/aio/sector-cipher.js';
import { luks } from '../../../dist/engine/formats/luks.js';
import { startEngine } from '../../helpers/engine.js';
import { assertSurvivesDamage } from '../../helpers/format-damage.js';
import { localThread } from '../../helpers/local-thread.js';
import {
  CHEAP_ARGON2,
  CHEAP_PBKDF2,
  cryptsetup,
  imageOpts,
  keyedFolder,
  luksFormat,
  luksNode,
  PASSPHRASE,
  SECRET,
} from '../../helpers/luks.js';
import { seeded } from '../../helpers/model.js';
import { RecordingFile } from '../../helpers/recording-file.js';
import { KIB, MIB } from '../../helpers/scratch.js';

const LUKS1 = `--type luks1 ${CHEAP_PBKDF2}`;
const SMALL_KEY = '--cipher aes-cbc-plain64 --key-size 128';
const COPY_BYTES = 16 * KIB;
const objects = { 'key-secret': Buffer.from(PASSPHRASE) };

async function openBytes(t, bytes, secrets = objects) {
  const { openNode } = localThread(t);
  return openNode(
    luks,
    { objects: secrets },
    { file: await openNode(new RecordingFile(bytes, { pick: () => 0 })) },
  );
}

async function readStart(node, length = 4096) {
  const buffer = IoBuffer.allocate(length);
  await node.read(0, buffer);
  return Buffer.from(buffer.bytes());
}

function reseal(bytes) {
  const copy = bytes.subarray(0, COPY_BYTES);
  createHash('sha256')
    .update(copy.fill(0, 448, 512))
    .digest()
    .copy(copy, 448);
  return bytes;
}

function withMetadata(good, change) {
  const bytes = Buffer.from(good);
  const json = JSON.parse(bytes.toString('latin1', 4096, bytes.indexOf(0, 4096)));
  change(json);
  bytes.fill(0, 4096, COPY_BYTES).write(JSON.stringify(json), 4096);
  return reseal(bytes);
}

test.serial('every mode agrees with OpenSSL sector by sector, also where an IV passes 32 bits', (t) => {
  const random = seeded(1);
  for (const mode of ['xts', 'cbc', 'ctr', 'ecb']) {
    for (const [bits, sectorBytes, ivBits, essivBytes] of [
      [128, 512, 32, 0],
      [256, 4096, 64, 0],
      [256, 1024, 64, 32],
    ]) {
      const [key, essivKey] = [random.bytes(bits / (mode === 'xts' ? 4 : 8)), random.bytes(essivBytes)];
      const [plain, position] = [random.bytes(21 * sectorBytes), (2 ** 32 - 16) * 512];
      const expected = Array.from({ length: 21 }, (_, sector) => {
        let iv = Buffer.alloc(16);
        iv.writeBigUInt64LE(BigInt.asUintN(ivBits, BigInt((position + sector * sectorBytes) / 512)));
        if (essivBytes > 0) iv = createCipheriv('aes-256-ecb', essivKey, null).update(iv);
        const cipher = createCipheriv(`aes-${bits}-${mode}`, key, mode === 'ecb' ? null : iv);
        return cipher.update(plain.subarray(sector * sectorBytes, (sector + 1) * sectorBytes));
      });
      const [input, output] = [1, 3].map((skew) => IoBuffer.allocate(plain.length + skew).slice(skew));
      const cipher = new SectorCipher({ mode, key, essivKey, ivBits, sectorBytes });
      input.copyFrom(plain);
      cipher.encrypt(position, input, output);
      t.true(output.bytes().equals(Buffer.concat(expected)), `${mode} ${bits}`);
      t.true(input.bytes().equals(plain));
      cipher.decrypt(position, output, output);
      t.true(output.bytes().equals(plain));
    }
  }
});

test.serial("QEMU and the engine read the same from cryptsetup's ciphers and hashes", async (t) => {
  const files = keyedFolder(t);
  for (const flags of [
    '--cipher aes-xts-plain --key-size 256 --hash sha512',
    '--cipher aes-xts-essiv:sha256 --key-size 512 --hash sha1',
    '--cipher aes-cbc-essiv:sha256 --key-size 256 --hash ripemd160',
    '--cipher aes-ctr-plain64 --key-size 128 --hash sha224',
  ]) {
    await luksFormat(files, 'a', 2 * MIB + 64 * KIB, `${LUKS1} ${flags}`);
    await files.qemu(`convert --image-opts ${imageOpts('luks', 'a')} plain`);
    const node = await openBytes(t, files.read('a'));
    t.true((await readStart(node, node.size)).equals(files.read('plain')), flags);
  }
});

test.serial(
  "a volume with cryptsetup's default format is read and written while other nodes keep serving",
  async (t) => {
    const files = keyedFolder(t);
    files.file('a', 17 * MIB);
    // The defaults, but for the two seconds that they aim at.
    await cryptsetup(files, 'luksFormat --pbkdf-force-iterations 4 --pbkdf-memory 131072 a');
    const blockdevs = [{ 'node-name': 'other', driver: 'null-co' }];
    const engine = await startEngine(t, { iothreads: 1, objects: [SECRET], blockdevs });
    const other = await engine.open('other');
    let isOpen = false;
    const opening = engine.execute('blockdev-add', luksNode(files.path('a'))).finally(() => (isOpen = true));
    let served = 0;
    while (!isOpen) served += (await other.read(0, 1)).length;
    await opening;
    t.true(served > 100);
    const disk = await engine.open('disk');
    await disk.write(4090, Buffer.from('across two sectors'));
    t.is(String(await disk.read(4090, 18)), 'across two sectors');
    await t.throwsAsync(engine.execute('object-del', { id: 'key' }), { message: /in use/ });
    await engine.close();
    t.false(files.read('a').includes('across'));
  },
);

test.serial('any key slot opens a volume, and so does either copy of a LUKS2 header', async (t) => {
  const files = keyedFolder(t);
  await luksFormat(files, 'a', 2 * MIB, `--pbkdf argon2i ${CHEAP_ARGON2}`);
  files.file('second', 'second\n');
  await cryptsetup(files, `luksAddKey --key-slot 9 ${CHEAP_PBKDF2} a second`);
  const expected = await readStart(await openBytes(t, files.read('a')));
  t.deepEqual(
    await readStart(await openBytes(t, files.read('a'), { 'key-secret': files.read('second') })),
    expected,
  );
  for (const offset of [0, 5000, COPY_BYTES + 5000])
    t.deepEqual(await readStart(await openBytes(t, files.read('a').fill(1, offset, offset + 8))), expected);
});

test.serial('a refusal names its cause', async (t) => {
  const files = keyedFolder(t);
  await luksFormat(files, 'one', MIB, `${LUKS1} ${SMALL_KEY}`);
  await luksFormat(files, 'two', 2 * MIB, CHEAP_ARGON2);
  const patched = (offset, text) => files.read('one').fill(text, offset, offset + text.length, 'latin1');
  const changed = (change) => withMetadata(files.read('two'), change);
  const cases = [
    [files.read('one'), /needs a passphrase/, {}],
    [
      files.read('one'),
      /passphrase is wrong.*ends with a newline/,
      { 'key-secret': Buffer.from(`${PASSPHRASE}\n`) },
    ],
    [files.read('two'), /passphrase is wrong/, { 'key-secret': Buffer.alloc(0) }],
    [Buffer.alloc(MIB), /has no LUKS header/],
    [files.read('one').subarray(0, 300), /truncated inside its LUKS header/],
    [files.read('one').subarray(0, 9000), /truncated/],
    [patched(7, '\x03'), /LUKS version 3/],
    [patched(8, 'twofish'), /cipher "twofish-cbc-plain64", which is not supported/],
    [patched(72, 'whirlpool'), /hash "whirlpool"/],
    [patched(104, '\0\0\0\x09'), /data overlaps its LUKS key slots/],
    [patched(104, '\0\0\0\0'), /detached/],
    [patched(164, '\xff'), /more than the limit/],
    [patched(212, '\xff'), /key slot 0 .* more than the limit/],
    [patched(208, '\0\0\xde\xad'), /no key slot in use/],
    [files.read('two').fill(1, 5000, COPY_BYTES + 5000), /both copies/],
    [changed((json) => (json.keyslots[0].kdf.memory = 5 * MIB)), /more than the limit/],
    [changed((json) => (json.keyslots[0].kdf.time = 2 ** 31)), /more than the limit/],
    [changed((json) => (json.keyslots[0].area.offset = '0')), /no valid "keyslots.0.area.offset"/],
    [changed((json) => (json.digests[0].digest = '')), /no valid "digests.0.digest"/],
    [changed((json) => (json.segments[0].integrity = {})), /integrity protection/],
    [
      changed((json) => (json.config.requirements = { mandatory: ['online-reencrypt-v2'] })),
      /partly re-encrypted/,
    ],
  ];
  for (const [bytes, message, secrets] of cases)
    await t.throwsAsync(openBytes(t, bytes, secrets), { message });
});

test.serial('new space reads as zeroes, and a discard destroys nothing', async (t) => {
  const files = keyedFolder(t);
  await luksFormat(files, 'a', MIB, `${LUKS1} ${SMALL_KEY}`);
  const node = await openBytes(t, files.read('a'));
  const [oldSize, before] = [node.size, await readStart(node, node.size)];
  await node.discard(0, oldSize);
  await node.truncate(oldSize + MIB + 1);
  t.is(node.size, oldSize + MIB + 512);
  t.true((await readStart(node, node.size)).equals(Buffer.concat([before], node.size)));
  await node.truncate(512);
  t.deepEqual(await readStart(node, node.size), before.subarray(0, 512));
});

test.serial('a wrong passphrase leaves a dirty qcow2 image untouched', async (t) => {
  const files = keyedFolder(t);
  await files.img('create -f qcow2 -o encrypt.format=luks,encrypt.key-secret=key,encrypt.iter-time=1 a 1M');
  await files.qemu('create -f qcow2 plain 1M');
  files.patch('a', 79, [1]);
  const before = files.read('a');
  const engine = await startEngine(t, {
    iothreads: 1,
    objects: [SECRET, { ...SECRET, id: 'bad', data: 'bad' }],
  });
  const add = (name, encrypt) =>
    engine.execute('blockdev-add', {
      'node-name': 'disk',
      driver: 'qcow2',
      encrypt,
      file: { driver: 'file', filename: files.path(name) },
    });
  await t.throwsAsync(add('a', { 'key-secret': 'bad' }), { message: /passphrase is wrong/ });
  await t.throwsAsync(add('a'), { message: /needs a passphrase.*encrypt.key-secret/ });
  await t.throwsAsync(add('a', { format: 'aes', 'key-secret': 'key' }), {
    message: /with luks, not with aes/,
  });
  await t.throwsAsync(add('plain', { 'key-secret': 'key' }), { message: /is not encrypted/ });
  t.true(files.read('a').equals(before));
  writeFileSync(files.path('short'), before);
  truncateSync(files.path('short'), 300 * KIB);
  await t.throwsAsync(add('short', { 'key-secret': 'key' }), { message: /LUKS header .* past the end/ });
});

test.serial('damaged headers give an error or data', async (t) => {
  const files = keyedFolder(t);
  await luksFormat(files, 'one', 600 * KIB, `${LUKS1} ${SMALL_KEY}`);
  await luksFormat(files, 'two', MIB + 64 * KIB, `${CHEAP_ARGON2} ${SMALL_KEY}`);
  const two = files.read('two');
  const samples = [
    // Not the high bytes of iteration counts: within the limit, they may rightly take a minute.
    {
      bytes: files.read('one'),
      regions: [
        [0, 164],
        [104, 8],
        [208, 4],
        [214, 46],
        [296, 12],
      ],
    },
    {
      bytes: two,
      regions: [
        [0, 24],
        [4096, two.indexOf(0, 4096) - 4096],
      ],
      reseal,
    },
  ];
  await assertSurvivesDamage(t, 'luks', samples, { runs: 120, options: { objects } });
});
