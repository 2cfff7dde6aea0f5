import { once } from 'node:events';
import { readdirSync, readFileSync } from 'node:fs';
import test from 'ava';
import { CLI } from '../../helpers/engine.js';
import { eventually, launch } from '../../helpers/process.js';
import { startMonitored } from '../../helpers/qmp.js';
import { MIB, mountsUnder, scratch } from '../../helpers/scratch.js';

const CYCLES = 500;
const WARM_UP_CYCLES = 100;
/** 10 KiB for each cycle. */
const MEMORY_SLACK_BYTES = 4 * MIB;
/** Keeps garbage and compiled code, which would hide a leak, from building up on any thread. */
const LEAN_V8 = ['--gc-global', '--max-semi-space-size=2', '--no-opt', '--no-sparkplug'];

/** Reads from each export that it is told of, and holds on to it until it is told of the next. */
const CLIENT = `
import nbd, os, sys
for line in sys.stdin:
    handle = nbd.NBD(); handle.set_export_name('passing'); handle.connect_unix('nbd.sock')
    handle.pwrite(handle.pread(256 << 10, 0), 0)
    with open('passing', 'r+b', 0) as file: file.write(file.read(256 << 10))
    for _ in range(4): handle.aio_pread(nbd.Buffer(65536), 0)
    print(flush=True)`;

function measure(pid) {
  const status = readFileSync(`/proc/${pid}/status`, 'utf8');
  // Helper threads for system calls and io_uring come and go with the load.
  const names = readdirSync(`/proc/${pid}/task`).map((id) =>
    readFileSync(`/proc/${pid}/task/${id}/comm`, 'utf8'),
  );
  return {
    descriptors: readdirSync(`/proc/${pid}/fd`).length,
    threads: names.filter((name) => !name.startsWith('iou-')).length,
    memoryBytes: Number(/RssAnon:\s+(\d+)/.exec(status)[1]) * 1024,
  };
}

test('500 cycles of adding and deleting FUSE and NBD exports under load leak nothing', async (t) => {
  const files = scratch(t);
  files.file('disk.img', 16 * MIB);
  for (const name of ['steady', 'passing']) files.file(name);
  const flags = `--blockdev file,node-name=disk,filename=disk.img --nbd-server addr.type=unix,addr.path=nbd.sock
    --export fuse,id=steady,node-name=disk,mountpoint=steady,writable=on --iothreads 2 --log-level warn`;
  const daemon = await startMonitored(t, flags.split(/\s+/), {
    files,
    program: [process.execPath, ...LEAN_V8, CLI],
  });
  const monitor = await daemon.open();
  const job =
    '--name=load --filename=steady --offset=8m --size=8m --rw=randwrite --verify=crc32c --verify_backlog=64';
  const pace = '--verify_fatal=1 --verify_state_save=0 --rate_iops=500 --time_based --runtime=600 --thread';
  const load = launch('fio', `${job} ${pace}`.split(' '), { cwd: files.folder });
  const client = launch('/usr/bin/python3', ['-c', CLIENT], { cwd: files.folder });
  t.teardown(() => Promise.all([load, client].map(({ child, result }) => (child.kill(), result))));

  let before;
  for (let cycle = 0; cycle < CYCLES; cycle++) {
    if (cycle === WARM_UP_CYCLES) before = measure(daemon.pid);
    const common = { 'node-name': 'disk', writable: true };
    const transport = { 'io-uring': cycle % 2 ? 'auto' : 'off', 'queue-depth': 8 };
    await monitor.execute('block-export-add', {
      type: 'fuse',
      id: 'fuse',
      mountpoint: 'passing',
      ...common,
      ...transport,
    });
    await monitor.execute('block-export-add', { type: 'nbd', id: 'nbd', name: 'passing', ...common });
    const served = once(client.child.stdout, 'data');
    client.child.stdin.write('\n');
    t.is((await Promise.race([served, client.result])).stderr, undefined);
    await monitor.execute('block-export-del', { id: 'nbd', mode: 'hard' });
    await monitor.execute('block-export-del', { id: 'fuse' });
  }

  t.is(load.child.exitCode, null, load.output.stderr);
  t.is(monitor.events.length, 2 * CYCLES);
  t.deepEqual(mountsUnder(files.folder), [files.path('steady')]);
  const after = await eventually(() => {
    const now = measure(daemon.pid);
    return (
      now.descriptors <= before.descriptors &&
      now.memoryBytes - before.memoryBytes < MEMORY_SLACK_BYTES &&
      now
    );
  }, 'descriptors and memory to come back');
  t.log({ before, after });
  t.true(after.threads <= before.threads + 8);
  t.is(daemon.output.stderr, '');
});
