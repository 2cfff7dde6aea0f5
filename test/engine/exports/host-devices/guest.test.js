// The guest kernel's own drivers against the ublk, VDUSE and NBD exports. Starting a daemon under emulation is slow,
// so the tests share one guest and two daemons, and each goes on from the one before.
import { randomBytes } from 'node:crypto';
import { readFileSync, writeFileSync } from 'node:fs';
import test from 'ava';
import { eventually, run } from '../../../helpers/process.js';
import { MIB } from '../../../helpers/scratch.js';
import { Machine, NBD_SOCKET } from './_machine.js';

const PAYLOAD = randomBytes(MIB + 1);
const UBLK = 'ublk,id=ublk,node-name=ublk,writable=on';
const HELD = 'ublk,id=held,node-name=held,writable=on,recovery=on,device-id=7';
const VDUSE =
  'vduse-blk,id=vduse,node-name=vduse,writable=on,name=disk,num-queues=2,queue-size=64,serial=S123';
const FLAGS = [UBLK, HELD, VDUSE, 'nbd,id=nbd,node-name=nbd,writable=on'].flatMap((text) => [
  '--export',
  text,
]);

let machine;
const sh = async (script) => (await machine.guest.run(script)).trim();
const fails = async (script) => (await machine.guest.attempt(script)).code !== 0;
const exportsById = async () =>
  Object.fromEntries((await machine.execute('query-block-exports')).map((entry) => [entry.id, entry]));

function addExport(options) {
  return machine.execute('block-export-add', { id: 'extra', 'node-name': 'spare', ...options });
}

async function deleteExport(id = 'extra', mode = 'safe') {
  await machine.execute('block-export-del', { id, mode });
  while ((await machine.event('BLOCK_EXPORT_DELETED')).id !== id);
}

/** On each device, each CPU writes two blocks in turn to one place, with direct I/O, and reads them back. */
function startLoad(...devices) {
  return sh(`
    rm -f /tmp/stop
    for device in ${devices.join(' ')}; do for cpu in 0 1; do
      flags="bs=64k count=1 status=none"
      (taskset $((cpu + 1)) sh -ec "until [ -e /tmp/stop ]; do for block in /tmp/block-?; do
        dd if=\\$block of=/dev/$device oflag=direct seek=$((192 + cpu)) $flags
        dd if=/dev/$device iflag=direct skip=$((192 + cpu)) $flags | cmp - \\$block
        : >/tmp/started-$device-$cpu
        usleep 100000
      done; done" && echo ok || echo failed) >/tmp/result-$device-$cpu &
      until [ -e /tmp/started-$device-$cpu -o -s /tmp/result-$device-$cpu ]; do sleep 0.1; done
    done; done`);
}

async function finishLoad() {
  const results = await sh(`
    touch /tmp/stop
    for file in /tmp/result-*; do until [ -s $file ]; do sleep 0.1; done; cat $file; done
    rm /tmp/result-* /tmp/started-*`);
  return results.split('\n');
}

test.before(async () => {
  machine = await Machine.boot();
  for (const name of ['ublk', 'held', 'vduse', 'nbd', 'spare']) await machine.createImage(name);
  writeFileSync(machine.guest.path('payload'), PAYLOAD);
  await machine.start(...FLAGS);
  await sh(`
    cp ${machine.guest.path('payload')} /tmp
    head -c 65536 /tmp/payload >/tmp/block-0; tail -c 65536 /tmp/payload >/tmp/block-1
    vdpa dev add name disk mgmtdev vduse
    nbd-client -unix ${NBD_SOCKET} -N nbd -C 2 /dev/nbd0`);
});

test.afterEach.always((t) => {
  if (!t.passed) t.log(machine.log, machine.guest.console);
});

test.after.always(() => machine?.close());

for (const [name, device] of Object.entries({
  ublk: 'ublkb0',
  VDUSE: 'vda',
  "the kernel's NBD client": 'nbd0',
})) {
  test.serial(`a file system on ${name} keeps what is written`, async (t) => {
    const mount = `mount -t ext4 /dev/${device} /mnt`;
    await sh(`mkfs.ext4 -q /dev/${device} 10M; ${mount}; cp /tmp/payload /mnt; umount /mnt`);
    t.false(
      await fails(
        `blockdev --flushbufs /dev/${device}; ${mount}; cmp /tmp/payload /mnt/payload; umount /mnt`,
      ),
    );
  });
}

test.serial('a ublk export names its device, and has a queue for each IOThread', async (t) => {
  t.like(await exportsById(), { ublk: { device: '/dev/ublkb0' }, held: { device: '/dev/ublkb7' } });
  t.regex(machine.log, /"device":"\/dev\/ublkb0"/);
  t.is(await sh('cd /sys/block/ublkb0; echo $(ls mq; cat queue/write_cache queue/fua)'), '0 1 write back 1');
});

test.serial('a VDUSE device has the serial number and the queues that were asked for', async (t) => {
  t.is(await sh('cd /sys/block/vda; echo $(cat serial) $(ls mq; cat queue/max_segments)'), 'S123 0 1 62');
});

test.serial('ublk passes on flushes, forced writes, zeroes and discards', async (t) => {
  await addExport({ type: 'ublk', writable: true, 'logical-block-size': 4096, 'num-queues': 1 });
  const { device } = (await exportsById()).extra;
  const inImage = (...commands) =>
    run('qemu-io', ['-rU', ...commands.flatMap((text) => ['-c', text]), machine.images.get('spare')]);
  const write = (block, flags) =>
    `tr '\\0' A </dev/zero | /usr/bin/dd of=${device} bs=64k count=1 seek=${block} iflag=fullblock ${flags}`;
  // A new cluster shows in the file only once the image's tables are flushed.
  await sh(write(0, 'oflag=direct,dsync'));
  await t.notThrowsAsync(inImage('read -P 65 0 64k'));
  await sh(`${write(1, 'oflag=direct')}; ${write(2, 'oflag=direct conv=fsync')}`);
  await t.notThrowsAsync(inImage('read -P 65 0 192k'));
  await sh(`/usr/sbin/blkdiscard -z -l 64k ${device}; blkdiscard -o 65536 -l 65536 ${device}`);
  t.is(await sh(`blockdev --getss ${device}`), '4096');
  await deleteExport();
  await t.notThrowsAsync(inImage('read -P 0 0 128k', 'read -P 65 128k 64k'));
  t.true(await fails(`ls ${device.replace('ublkb', 'ublkc')}`));
});

test.serial('read-only exports make read-only devices', async (t) => {
  await addExport({ type: 'ublk', 'device-id': 3 });
  await addExport({ type: 'vduse-blk', id: 'second', name: 'second', 'logical-block-size': 4096 });
  await sh('vdpa dev add name second mgmtdev vduse');
  for (const device of ['/dev/ublkb3', '/dev/vdb']) {
    t.is(await sh(`blockdev --getro ${device}; dd if=${device} bs=1 skip=131072 count=2`), '1\nAA');
    t.true(await fails(`dd if=/tmp/payload of=${device} bs=4k count=1 oflag=direct`));
  }
  t.is(await sh('blockdev --getss /dev/vdb'), '4096');
  await deleteExport();
});

test.serial('a VDUSE driver hears of a resize, and its export goes once the driver has', async (t) => {
  await machine.execute('block_resize', { 'node-name': 'spare', size: 32 * MIB });
  await sh(`until [ $(blockdev --getsize64 /dev/vdb) = ${32 * MIB} ]; do sleep 0.1; done`);
  await t.throwsAsync(deleteExport('second'), { message: /still in use/ });
  await sh('vdpa dev del second');
  await deleteExport('second');
  t.is(await sh('echo $(ls /dev/vduse; ls /run/block-engine/vduse)'), 'control disk disk');
});

const resize = (name, size) => machine.execute('block_resize', { 'node-name': name, size });

test.serial('a node cannot shrink under a ublk device that would keep its size', async (t) => {
  const message = /cannot shrink under a ublk export/;
  await machine.execute('blockdev-add', { driver: 'raw', 'node-name': 'above', file: 'spare' });
  await addExport({ type: 'ublk', writable: true, 'device-id': 3 });
  for (const name of ['spare', 'above']) await t.throwsAsync(resize(name, 16 * MIB), { message });
  await machine.execute('blockdev-del', { 'node-name': 'above' });
  await resize('spare', 48 * MIB);
  await eventually(() => /has 50331648 bytes, but \/dev\/ublkb3 keeps its size/.test(machine.log));
  t.is(await sh('dd if=/dev/ublkb3 bs=64k skip=511 iflag=direct | wc -c'), '65536');
  await deleteExport();
  await t.notThrowsAsync(resize('spare', 16 * MIB));
});

test.serial('a node beneath the exported one cannot shrink either', async (t) => {
  await machine.execute('blockdev-add', { driver: 'raw', 'node-name': 'window', file: 'spare', size: MIB });
  await addExport({ type: 'ublk', 'node-name': 'window' });
  await t.throwsAsync(resize('spare', 512), { message: /"spare" cannot shrink under a ublk export/ });
  await deleteExport();
  await machine.execute('blockdev-del', { 'node-name': 'window' });
});

async function checkSizeIsHeld(t) {
  for (const size of [8 * MIB, 32 * MIB])
    await t.throwsAsync(resize('held', size), { message: /"held" cannot be resized .* recovery=on/ });
  await t.notThrowsAsync(resize('held', 16 * MIB));
}

test.serial('a node cannot be resized under a ublk device with recovery=on', checkSizeIsHeld);

test.serial('a device that is being served is not taken', async (t) => {
  await t.throwsAsync(addExport({ type: 'ublk', 'device-id': 7 }), { message: /ublk device 7 is in use/ });
  await t.throwsAsync(addExport({ type: 'vduse-blk', name: 'disk' }), { message: /already being served/ });
});

test.serial('a VDUSE device that is in use waits for an export with the same settings', async (t) => {
  const options = { type: 'vduse-blk', name: 'second' };
  await addExport(options);
  await sh('vdpa dev add name second mgmtdev vduse');
  await deleteExport('extra', 'hard');
  await sh('dd if=/dev/vdb of=/tmp/waited bs=512 skip=256 count=1 iflag=direct &');
  await t.throwsAsync(addExport({ ...options, writable: true }), { message: /export with .*writable=off/ });
  await addExport(options);
  t.is(
    await sh('until [ -s /tmp/waited ]; do sleep 0.1; done; head -c2 /tmp/waited; vdpa dev del second'),
    'AA',
  );
  await deleteExport();
});

test.serial(
  'after kill -9, a plain ublk device fails its users, and the others resume with the next daemon',
  async (t) => {
    await addExport({ type: 'ublk', recovery: true, 'device-id': 8 });
    await sh('nbd-client -d /dev/nbd0; mount -t ext4 /dev/ublkb0 /mnt');
    await startLoad('vda', 'ublkb7');
    await machine.signal('KILL');
    await sh('while [ -e /dev/ublkb0 ]; do sleep 0.1; done');
    t.true(await fails('cat /mnt/payload >/dev/null'));
    await sh('umount /mnt');
    await machine.start(...FLAGS);
    t.regex(machine.log, /Removing \/dev\/ublkc0/);
    t.deepEqual(await finishLoad(), ['ok', 'ok', 'ok', 'ok']);
  },
);

test.serial(
  'a ublk device that waits is recovered only by its own export, and can be given up',
  async (t) => {
    const options = { type: 'ublk', 'device-id': 8 };
    // The reader gets an error, or the end of a disk that has just lost its size.
    await sh('{ (dd count=1 <&4 | wc -c) >/tmp/gave-up & } 4</dev/ublkb8');
    await t.throwsAsync(addExport({ ...options, id: 'other', recovery: true }), {
      message: /waits for an export/,
    });
    await addExport(options);
    t.is(await sh('until [ -s /tmp/gave-up ]; do sleep 0.1; done; cat /tmp/gave-up'), '0');
    await deleteExport();
  },
);

test.serial(
  'after an IOThread dies, the devices that resume lose no request, and the others go',
  async (t) => {
    // This node cannot be opened again, so its export cannot resume.
    await addExport({ type: 'vduse-blk', name: 'second' });
    await sh('vdpa dev add name second mgmtdev vduse');
    writeFileSync(machine.images.get('spare'), 'ruined', { flag: 'r+' });
    await startLoad('vda', 'ublkb7');
    await machine.execute('x-kill-iothread', { id: '#pool0' });
    await machine.event('IOTHREAD_RESTARTED');
    t.deepEqual(await finishLoad(), ['ok', 'ok', 'ok', 'ok']);
    t.deepEqual(Object.keys(await exportsById()).sort(), ['held', 'nbd', 'vduse']);
    t.is(await sh('echo /dev/ublk[bc]* /dev/vd?'), '/dev/ublkb7 /dev/ublkc7 /dev/vda');
  },
);

test.serial('the size is still held once the node has been opened again', checkSizeIsHeld);

test.serial('a stop collects what mounted file systems have cached, and leaves clean images', async (t) => {
  await addExport({ type: 'ublk', 'node-name': 'ublk', writable: true, 'device-id': 0 });
  await sh(`
    vdpa dev del disk
    mkfs.ext4 -q /dev/ublkb7 10M; mkdir /tmp/held; mount -t ext4 /dev/ublkb7 /tmp/held; cp /tmp/payload /tmp/held/late
    mount -t ext4 /dev/ublkb0 /mnt; cp /tmp/payload /mnt/late`);
  await t.throwsAsync(deleteExport(), { message: /still in use/ });
  await machine.signal('TERM');
  t.is(await sh('echo /dev/ublk* /dev/vduse/d*; umount /mnt /tmp/held'), '/dev/ublk-control /dev/vduse/d*');
  for (const [name, file] of Object.entries({
    ublk: 'late',
    held: 'late',
    vduse: 'payload',
    nbd: 'payload',
  })) {
    const [raw, copy] = [machine.guest.path('raw'), machine.guest.path(`${name}.copy`)];
    t.regex(await run('qemu-img', ['check', machine.images.get(name)]), /No errors/);
    await run('qemu-img', ['convert', machine.images.get(name), raw]);
    await run('e2fsck', ['-p', '-E', 'journal_only', raw]);
    await run('debugfs', ['-R', `dump ${file} ${copy}`, raw]);
    t.true(readFileSync(copy).equals(PAYLOAD), name);
  }
});
