import { readdirSync, readFileSync } from 'node:fs';
import { open } from 'node:fs/promises';
import { IoBuffer } from '../../../dist/engine/aio/buffer.js';
import test from 'ava';
import { fuseExport, rawNode, testOnBothTransports } from '../../helpers/engine.js';
import { seeded } from '../../helpers/model.js';
import { eventually, launch, run } from '../../helpers/process.js';
import { qcow2Node } from '../../helpers/qcow2.js';
import { MIB, scratch } from '../../helpers/scratch.js';
import { kill, strike, threeThreads } from './_setup.js';

const contents = seeded(1).bytes(4 * MIB);

/** The thread `a` serves the mount, which this process has open. */
async function openMount(t, transport) {
  const files = scratch(t);
  const [image, mountpoint] = [files.file('disk.img', contents), files.file('disk.raw')];
  const engine = await threeThreads(t, [rawNode(image)], {
    exports: [fuseExport(mountpoint, { ...transport, iothread: 'a' })],
  });
  const file = await open(mountpoint, 'r+');
  t.teardown(() => file.close());
  return { engine, image, file, thread: engine.supervisor.threads.get('a') };
}

/** Resolves once a thread of this process is waiting for a FUSE reply. */
function untilWaiting() {
  const isWaiting = (id) => {
    try {
      return /request_wait_answer|fuse/.test(readFileSync(`/proc/self/task/${id}/wchan`, 'utf8'));
    } catch {
      return false;
    }
  };
  return eventually(() => readdirSync('/proc/self/task').some(isWaiting));
}

testOnBothTransports(
  'a lone request that is made while the thread is dead is answered',
  async (t, transport) => {
    const { engine, file, thread } = await openMount(t, transport);
    // The restart waits for the operation that is running.
    const { reading } = await engine.supervisor.exclusively(async () => {
      strike(engine, 'a');
      await eventually(() => !thread.isAlive);
      const reading = file.read(Buffer.alloc(100), 0, 100, 5000);
      await untilWaiting();
      return { reading };
    });
    t.deepEqual((await reading).buffer, contents.subarray(5000, 5100));
  },
);

testOnBothTransports('writes of 1 MiB that are in flight at a death arrive whole', async (t, transport) => {
  const { engine, image, file, thread } = await openMount(t, transport);
  // As many as libuv has threads.
  const count = 4;
  // Aligned, so that the kernel does not split them.
  const data = IoBuffer.allocate(count * MIB).bytes();
  data.set(seeded(2).bytes(data.length));
  await engine.execute('trace-event-set-state', { name: 'blk_request', enable: true });
  const [[, { backendId }]] = engine.supervisor.exports.attachments();
  // Only the thread knows of this drain, so it ends with the thread.
  await thread.call('drainBackend', backendId);
  const writes = Array.from({ length: count }, (_, index) => file.write(data, index * MIB, MIB, index * MIB));
  await eventually(() => engine.logged.filter((text) => text.includes('blk_request')).length === count);
  t.true(readFileSync(image).equals(contents));
  await kill(engine, 'a');
  for (const { bytesWritten } of await Promise.all(writes)) t.is(bytesWritten, MIB);
  t.true(readFileSync(image).subarray(0, data.length).equals(data));
  t.is(engine.supervisor.spill.loanCount, 0);
});

test.serial('a close that hears of lost writes does not keep the news from fsync', async (t) => {
  const files = scratch(t);
  const [image, mountpoint] = [files.path('disk.qcow2'), files.file('disk.raw')];
  await run('qemu-img', ['create', '-f', 'qcow2', image, MIB]);
  const engine = await threeThreads(t, [qcow2Node(image)], { exports: [fuseExport(mountpoint)] });
  // Every program that a client starts closes a copy of its descriptor like this, and ignores the outcome.
  const script = `import os, sys
fd = os.open(sys.argv[1], os.O_RDWR)
os.write(fd, b'unflushed')
input('written')
for call in [lambda: os.close(os.dup(fd))] * 2 + [lambda: os.fsync(fd)] * 2:
    try: call(); print(' ok', end='')
    except OSError as error: print('', error.errno, end='')`;
  const client = launch('/usr/bin/python3', ['-c', script, mountpoint]);
  await eventually(() => client.output.stdout);
  t.deepEqual((await kill(engine, '#pool0'))['nodes-with-lost-writes'], ['disk']);
  client.child.stdin.end('\n');
  t.is((await client.result).stdout, 'written 5 ok 5 ok');
  await engine.close();
});
