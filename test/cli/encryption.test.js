import { readdirSync, readFileSync, readlinkSync } from 'node:fs';
import { readFile, stat, writeFile } from 'node:fs/promises';
import test from 'ava';
import { CLI } from '../helpers/engine.js';
import {
  CHEAP_ARGON2,
  cryptsetup,
  decryptWithCryptsetup,
  imageOpts,
  keyedFolder,
  luksFormat,
  OBJECT,
  PASSPHRASE,
} from '../helpers/luks.js';
import { seeded } from '../helpers/model.js';
import { attempt, eventually, launch, run } from '../helpers/process.js';
import { KIB, MIB } from '../helpers/scratch.js';

const LUKS = 'key-secret=key,iter-time=1';
const QCOW2 = 'encrypt.format=luks,encrypt.key-secret=key,encrypt.iter-time=1';
/** It has a hole, and ends inside a sector of 4096 bytes. */
const SOURCE = Buffer.concat([seeded(1).bytes(100 * KIB), Buffer.alloc(300 * KIB), seeded(2).bytes(512)]);

async function untilMounted(files, command) {
  await eventually(async () => {
    if (command.child.exitCode !== null) throw new Error(command.output.stderr + command.output.stdout);
    return (await stat(files.path('disk.raw')).catch(() => undefined))?.size > 0;
  });
}

function start(t, files, [program, ...args]) {
  const command = launch(program, args, { cwd: files.folder });
  t.teardown(() => (command.child.kill(), command.result));
  return command;
}

const mount = (...flags) => [process.execPath, CLI, 'mount', 'a', 'disk.raw', ...flags];

for (const [format, options] of [
  ['luks', LUKS],
  ['qcow2', `${QCOW2},preallocation=metadata`],
]) {
  test.serial(
    `a disk converts to encrypted ${format} and back, and is described as qemu-img does`,
    async (t) => {
      const files = keyedFolder(t);
      files.file('source', SOURCE);
      await files.img(`convert -O ${format} -o ${options} source a`);
      await files.qemu(`convert --image-opts ${imageOpts(format, 'a')} by-qemu`);
      await files.img(`convert --image-opts ${imageOpts(format, 'a')} by-engine`);
      t.true(files.read('by-qemu').equals(SOURCE) && files.read('by-engine').equals(SOURCE));
      const [ours, theirs] = await Promise.all(
        [files.img, files.qemu].map((tool) => tool('info --output=json a')),
      );
      t.deepEqual(JSON.parse(ours), JSON.parse(theirs));
      t.false(files.read('a').includes(SOURCE.subarray(0, 16)));
      if (format === 'luks') return void (await cryptsetup(files, 'open --test-passphrase a'));
      t.regex(await files.qemu(`check --image-opts ${imageOpts(format, 'a')}`), /No errors/);
      files.file('source', 'new');
      await files.img(`convert -n --target-image-opts source ${imageOpts(format, 'a')}`);
      await files.img('convert --key-secret key a again');
      t.true(
        files
          .read('again')
          .equals(Buffer.concat([Buffer.concat([Buffer.from('new')], 512), SOURCE.subarray(512)])),
      );
    },
  );
}

test.serial('cryptsetup reads a LUKS2 image that the engine made', async (t) => {
  const files = keyedFolder(t);
  files.file('source', SOURCE);
  await files.img(`convert -O luks -o ${LUKS},version=2,pbkdf-memory=1M,sector-size=4096 source a`);
  t.regex(await cryptsetup(files, 'luksDump a'), /argon2id[^]*Memory: +1024/);
  t.true((await decryptWithCryptsetup(files, 'a', 16 * MIB)).equals(Buffer.concat([SOURCE], 404 * KIB)));
});

for (const format of ['qcow2', 'qcow']) {
  test.serial(`the old AES encryption of ${format} is read and never written`, async (t) => {
    const files = keyedFolder(t);
    files.file('source', SOURCE);
    await files.qemu(`convert -O ${format} -o encrypt.format=aes,encrypt.key-secret=key source a`);
    await files.img('convert --key-secret key a plain');
    t.true(files.read('plain').equals(SOURCE));
    t.regex(
      (await files.tryImg(`convert -n -O ${format} --key-secret key source a`)).stderr,
      /can only be read/,
    );
  });
}

test.serial('what cannot be made is refused, without a file or the secret', async (t) => {
  const files = keyedFolder(t);
  const cases = [
    ['create -f luks a 1M', /needs a passphrase/],
    ['create -f luks -o key-secret=other a 1M', /no secret "other"/],
    ['create -f qcow2 -o encrypt.key-secret=key a 1M', /need encrypt.format=luks/],
    [`convert -c -O qcow2 -o ${QCOW2} b a`, /cannot be compressed/],
    ['create -f dmg a 1M', /can only be read/],
  ];
  for (const [line, message] of cases) {
    const { stderr } = await files.tryImg(line);
    t.regex(stderr, message);
    t.false(stderr.includes(PASSPHRASE));
  }
  t.deepEqual(readdirSync(files.folder), []);
});

test.serial('mount asks on a terminal, without echo, and again after a wrong answer', async (t) => {
  const files = keyedFolder(t);
  await luksFormat(files, 'a', 2 * MIB, CHEAP_ARGON2);
  const onTerminal = [
    '/usr/bin/python3',
    '-c',
    'import os, pty, sys; sys.exit(pty.spawn(sys.argv[1:]) >> 8)',
  ];
  const command = start(t, files, [...onTerminal, ...mount('--writable')]);
  for (const [index, answer] of ['mistyped', PASSPHRASE].entries()) {
    await eventually(() => command.output.stdout.split('Passphrase for a: ').length > index + 1);
    command.child.stdin.write(`${answer}\r`);
  }
  await untilMounted(files, command);
  await writeFile(files.path('disk.raw'), 'hello', { flag: 'r+' });
  // Ctrl-C works only if the terminal was restored.
  command.child.stdin.write('\x03');
  const { code, stdout } = await command.result;
  t.is(code, 0);
  t.regex(stdout, /passphrase is wrong/);
  t.notRegex(stdout, /mistyped|correct/);
  t.is((await decryptWithCryptsetup(files, 'a', MIB)).toString('latin1', 0, 5), 'hello');
});

test.serial('without a terminal, mount takes a key file or says how to give one', async (t) => {
  const files = keyedFolder(t);
  await luksFormat(files, 'a', 2 * MIB, CHEAP_ARGON2);
  const refusal = async (...flags) =>
    (await attempt(process.execPath, mount(...flags).slice(1), { cwd: files.folder })).stderr;
  t.regex(await refusal(), /no terminal.*--key-file/);
  t.regex(await refusal('--key-file', files.file('bad', 'bad')), /passphrase is wrong/);
  t.regex(await refusal('--key-file', 'key', '--format', 'raw'), /not encrypted when opened as raw/);
  t.deepEqual(readdirSync(files.folder).sort(), ['a', 'bad', 'key']);
});

test.serial(
  'a partition beneath an overlay and LUKS mounts, and its temporary overlay is encrypted',
  async (t) => {
    const files = keyedFolder(t);
    files.file('source', 2 * MIB);
    await run('sh', ['-c', 'echo 2048,100 | /sbin/sfdisk source'], { cwd: files.folder });
    files.patch('source', MIB, Buffer.from('partition'));
    await files.img(`convert -O luks -o ${LUKS} source base`);
    await files.img(['create', ...OBJECT, ...'--key-secret key -f qcow2 -b base -F luks a'.split(' ')]);
    const command = start(t, files, mount('--key-file', '-', '--snapshot', '--partition', '1'));
    command.child.stdin.end(PASSPHRASE);
    await untilMounted(files, command);
    await writeFile(files.path('disk.raw'), 'a secret', { flag: 'r+' });
    t.deepEqual(await readFile(files.path('disk.raw')), Buffer.concat([Buffer.from('a secretn')], 100 * 512));
    const folder = `/proc/${command.child.pid}/fd`;
    const overlay = readdirSync(folder).find((fd) =>
      /block-engine-.*\(deleted\)/.test(readlinkSync(`${folder}/${fd}`)),
    );
    t.false(readFileSync(`${folder}/${overlay}`).includes('a secret'));
  },
);
