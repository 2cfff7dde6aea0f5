// The recipes of jobs.md are in test/actors/jobs/recipes.test.js.
import { readdirSync, readFileSync } from 'node:fs';
import test from 'ava';
import { loadConfig } from '../../dist/config/load.js';
import { CHEAP_PBKDF2 } from '../helpers/luks.js';
import { attempt } from '../helpers/process.js';
import { scratch } from '../helpers/scratch.js';
import { blocksOf, example, Reader, ROOT } from './_examples.js';

const RAW_DISK = 'printf start > disk.img; truncate -s 4M disk.img; touch disk.raw';
const CONFIGURED_DISKS = `${RAW_DISK}; cp disk.img other.img; touch other.raw`;
const MONITOR = '--chardev socket,id=qmp,path=qmp.sock,server=on,wait=off --monitor qmp';
const QCOW2_DAEMON = `qemu-img create -f qcow2 disk.qcow2 4M
engine ${MONITOR} --nbd-server addr.type=unix,addr.path=nbd.sock \\
  --blockdev file,node-name=file,filename=disk.qcow2 --blockdev qcow2,node-name=disk,file=file`;

const converted = (format, name) => `qemu-img convert -f raw -O ${format} disk.img ${name}`;

/** A reader with the files that `setup` makes, and the configuration page's example as `exports.yaml`. */
async function readerWith(t, setup) {
  const reader = new Reader(t);
  reader.files.file('exports.yaml', example('docs/configuration.md', 'yaml', 'blockdevs'));
  await reader.follow(setup);
  return reader;
}

/** Declares a test that follows a shell example and then `check`, whose output must match `expected`. */
function testShell(page, fragment, { setup, without, check = 'head -c 5 disk.raw', expected = /start$/ }) {
  test.serial(`${page}: the example with "${fragment}" works`, async (t) => {
    const reader = await readerWith(t, setup);
    const printed = await reader.follow(example(page, 'sh', fragment).replace(without ?? '', '') + check);
    t.regex(printed, expected);
    await reader.stop();
    t.deepEqual(reader.mounts(), []);
  });
}

/** The same for a daemon that is started from a YAML example. */
function testYaml(page, fragment, { setup, check, expected }) {
  test.serial(`${page}: the configuration with "${fragment}" serves`, async (t) => {
    const reader = await readerWith(t, setup);
    reader.files.file('page.yaml', example(page, 'yaml', fragment));
    t.regex(await reader.follow(`engine start --config page.yaml ${MONITOR}\n${check}`), expected);
    await reader.stop();
  });
}

test.serial('README.md: the program reads the first sector', async (t) => {
  const reader = await readerWith(t, CONFIGURED_DISKS);
  t.regex(await reader.runModule(example('README.md', 'js', 'spawnEngine')), /^<Buffer 73 74 61 72 74 00/);
  t.deepEqual(reader.mounts(), []);
});

test.serial('docs/api.md: the program writes and reads back', async (t) => {
  const reader = await readerWith(t, RAW_DISK);
  t.is(await reader.runModule(example('docs/api.md', 'js', 'spawnEngine')), 'hello\n');
  t.is(readFileSync(reader.files.path('disk.img'), 'latin1').slice(0, 5), 'hello');
});

testShell('README.md', 'engine mount', { setup: `${CONFIGURED_DISKS}; ${converted('vmdk', 'vm.vmdk')}` });
testShell('docs/cli.md', '--daemonize', { setup: CONFIGURED_DISKS });
testShell('docs/cli.md', 'engine mount', { setup: RAW_DISK });
testShell('docs/fuse.md', 'engine start', { setup: RAW_DISK });
testShell('docs/nbd.md', 'nbdinfo', { setup: RAW_DISK, check: '', expected: /export-size: 4194304/ });
testShell('docs/qmp.md', 'engine qmp quit', {
  setup: RAW_DISK,
  check: 'while test -e ready.pid; do sleep 0.05; done',
  expected: /^(\{\}\n)*$/,
});
testShell('docs/images.md', 'engine img create', {
  setup: 'true',
  check: 'qemu-img info flat.qcow2',
  expected: /image: flat\.qcow2\nfile format: qcow2\nvirtual size: 20 GiB/,
});
testShell('docs/formats.md', 'azure.vhd', {
  setup: `${RAW_DISK}; ${converted('qcow2', 'disk.qcow2')}`,
  check: 'qemu-img compare -F vpc disk.img azure.vhd',
  expected: /identical/,
});
testShell('docs/vmdk.md', 'server.vmdk', {
  setup: `${RAW_DISK}; ${converted('vmdk', 'server.vmdk')}; ${converted('qcow2', 'disk.qcow2')}
${converted('vmdk -o subformat=streamOptimized', 'disk1.vmdk')}
echo '<Envelope/>' > appliance.ovf; tar --format=ustar -cf appliance.ova appliance.ovf disk1.vmdk`,
  check: 'qemu-img compare disk.raw export.vmdk',
  expected: /identical/,
});
testShell('docs/vvfat.md', 'drivers/', {
  setup: 'mkdir drivers; echo text > drivers/readme.txt',
  without: /\.\.\.$/m,
  check: '7z l drivers.qcow2',
  expected: /readme\.txt|FAT|\.fat/i,
});
testShell('docs/partitions.md', '--partition 2', {
  setup: `truncate -s 4M disk.img; printf '2048,2048\\n4096,2048\\n' | sfdisk -q disk.img
printf start | dd of=disk.img bs=512 seek=4096 conv=notrunc; ${converted('qcow2', 'disk.qcow2')}`,
  check: 'head -c 5 root.raw',
});
testShell('docs/encryption.md', '--key-file passphrase.txt', {
  setup: `printf secret > passphrase.txt; truncate -s 4M disk.luks
cryptsetup luksFormat -q --type luks1 ${CHEAP_PBKDF2} disk.luks passphrase.txt`,
  // The terminal and standard input are in test/cli/encryption.test.js.
  without: /^.*(# asks|--key-file -).*\n/gm,
  check: 'stat -c %s disk.raw',
  expected: /^2097152$/m,
});
testShell('docs/monitoring.md', 'trace.log', {
  setup: CONFIGURED_DISKS,
  check: 'test -e trace.log && head -c 5 disk.raw',
});
testShell('docs/bitmaps.md', 'transaction', {
  // An overlay lasts only while something uses it.
  setup: `${QCOW2_DAEMON} --export nbd,id=client,node-name=disk`,
  check: 'engine qmp query-named-block-nodes',
  expected: /"name": "changes"/,
});

test.serial('docs/bitmaps.md and docs/monitoring.md: the commands work on one daemon', async (t) => {
  const reader = await readerWith(t, QCOW2_DAEMON);
  const follow = (page, fragment) => reader.follow(example(`docs/${page}.md`, 'sh', fragment));
  t.regex(await follow('bitmaps', 'bitmap-add node=disk'), /"name": "since-monday"/);
  t.regex(await follow('bitmaps', 'nbdinfo'), /4194304 +0 +clean/);
  await follow('monitoring', 'write-threshold');
  await follow('bitmaps', 'qmp blockdev-snapshot-sync');
  t.regex(await reader.shell('qemu-img info -U top.qcow2'), /backing file: .*disk\.qcow2/);
  await reader.stop();
});

testYaml('docs/configuration.md', 'blockdevs', {
  setup: CONFIGURED_DISKS,
  check: 'head -qc 5 disk.raw other.raw',
  expected: /^startstart$/,
});
testYaml('docs/images.md', 'a.qcow2', {
  setup: `${RAW_DISK}; ${converted('qcow2', 'a.qcow2')}; cp disk.img b.img; touch a.raw b.raw`,
  check: 'head -qc 5 a.raw b.raw',
  expected: /^startstart$/,
});
for (const driver of ['throttle', 'blkdebug']) {
  testYaml('docs/filters.md', `driver: ${driver}`, {
    setup: RAW_DISK,
    check: 'engine qmp query-named-block-nodes',
    expected: new RegExp(`"drv": "${driver}"`),
  });
}

test.serial('docs/configuration.md: the error is what a misspelt option gives', async (t) => {
  const reader = new Reader(t);
  const lines = [
    '',
    '',
    'exports:',
    '  - type: fuse',
    '    id: a',
    '    image: a.img',
    '    mount-point: a.raw',
  ];
  reader.files.file('exports.yaml', lines.join('\n'));
  const { stderr } = await attempt(
    'engine',
    ['start', '--check', '--config', 'exports.yaml'],
    reader.options,
  );
  t.true(stderr.includes(example('docs/configuration.md', 'text', 'Did you mean').trim()), stderr);
});

test.serial('every YAML example is a valid configuration', async (t) => {
  const files = scratch(t);
  const pages = readdirSync(`${ROOT}docs`).filter((name) => name.endsWith('.md'));
  for (const page of ['README.md', ...pages.map((name) => `docs/${name}`)]) {
    for (const block of blocksOf(page, 'yaml'))
      await t.notThrowsAsync(loadConfig(files.file('page.yaml', block)), `${page}:\n${block}`);
  }
});
