import test from 'ava';
import { qcow2Node, vhostExport } from '../engine/exports/vhost-user/_setup.js';
import { startDaemon } from '../helpers/engine.js';
import { bootGuest } from '../helpers/guest.js';
import { attempt, eventually, run } from '../helpers/process.js';
import { Monitor } from '../helpers/qmp.js';
import { MIB, scratch } from '../helpers/scratch.js';

const cleanUps = [];
const whole = { teardown: (step) => cleanUps.unshift(step) };
let files, image, daemon, guest;

async function start() {
  daemon = await startDaemon(whole, {
    iothreads: 2,
    monitor: files.path('qmp.sock'),
    blockdevs: [qcow2Node(image, { discard: 'unmap' })],
    exports: [vhostExport(files.path('vhost.sock'), { 'num-queues': 2 })],
  });
}

test.before(async () => {
  files = scratch(whole);
  image = files.path('disk.qcow2');
  await run('qemu-img', ['create', '-f', 'qcow2', image, '64M']);
  await start();
  guest = await bootGuest({
    cpus: 2,
    qemuArguments: [
      ...['-chardev', `socket,id=disk,path=${files.path('vhost.sock')},reconnect=1`],
      ...['-device', 'vhost-user-blk-pci,chardev=disk,num-queues=2'],
    ],
  });
  whole.teardown(() => guest.stop());
});

test.after.always(async () => {
  for (const step of cleanUps) await step();
});

test.serial('a Linux guest sees the disk, and its new size', async (t) => {
  t.is(
    await guest.run('cd /sys/block/vda; echo $(cat serial) $(cat size ro) $(ls mq)'),
    'vhost_user_blk 131072 0 0 1\n',
  );
  const monitor = await Monitor.open(t, files.path('qmp.sock'));
  await monitor.execute('block_resize', { 'node-name': 'disk', size: 96 * MIB });
  await eventually(async () => Number(await guest.run('cat /sys/block/vda/size')) === (96 * MIB) / 512);
});

test.serial(
  'the guest makes a file system, writes, verifies and unmounts, and the image is clean',
  async (t) => {
    await guest.run(`
    mkfs.ext4 -q -b 4096 /dev/vda; mount -t ext4 /dev/vda /mnt
    head -c 3000000 /dev/urandom > /tmp/data; cp /tmp/data /mnt; umount /mnt
    mount -t ext4 /dev/vda /mnt; cmp /tmp/data /mnt/data; umount /mnt`);
    t.is((await daemon.stop()).code, 0);
    t.regex(await run('qemu-img', ['check', image]), /No errors/);
    await start();
  },
);

/** Resolves to true once the guest has finished some more writes, or to false if fio has ended. */
async function progress() {
  const script = `
    writes() { awk '{ print $5 }' /sys/block/vda/stat; }
    goal=$(($(writes) + 80))
    until [ -s /tmp/outcome ] || [ $(writes) -gt $goal ]; do sleep 0.05; done
    cat /tmp/outcome`;
  return (await guest.run(script)) === '';
}

test.serial('a file system loses nothing while the daemon and its threads die and come back', async (t) => {
  const job = '--name=w --directory=/mnt --numjobs=2 --thread --size=16M --bsrange=4k-64k --rw=randwrite';
  const fio = `fio ${job} --ioengine=libaio --iodepth=16 --direct=1 --verify=crc32c --verify_state_save=0`;
  await guest.run(`
    mount -t ext4 /dev/vda /mnt
    : > /tmp/outcome
    (${fio} --loops=2 > /tmp/fio.log 2>&1 && echo ok || cat /tmp/fio.log) > /tmp/outcome &`);
  t.true(await progress());
  await daemon.stop('SIGKILL');
  await start();
  await progress();
  const monitor = await Monitor.open(t, files.path('qmp.sock'));
  for (const id of ['#pool0', '#pool1']) {
    await monitor.execute('x-kill-iothread', { id });
    await progress();
  }
  await daemon.stop('SIGTERM');
  await start();
  t.is(await guest.run('until [ -s /tmp/outcome ]; do sleep 0.2; done; cat /tmp/outcome'), 'ok\n');
  await guest.run('sync; fstrim /mnt; umount /mnt');
  t.notRegex(await guest.run('dmesg'), /I\/O error|EXT4-fs error/);
  t.is((await daemon.stop()).code, 0);
  // A kill may leak clusters, which is code 3.
  t.true([0, 3].includes((await attempt('qemu-img', ['check', image])).code));
  await run('qemu-img', ['convert', image, files.path('disk.raw')]);
  await run('e2fsck', ['-fn', files.path('disk.raw')]);
});
