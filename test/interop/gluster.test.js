import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import test from 'ava';
import { startGluster } from '../../dist/benchmarks/system/cluster-servers.js';
import { openDisk, testClusterDriver } from '../helpers/cluster.js';
import { run } from '../helpers/process.js';
import { MIB } from '../helpers/scratch.js';

/** qemu-img would wait ten seconds in glfs_fini, after its work is done. */
async function start(folder) {
  const [source, library] = [join(folder, 'fini.c'), join(folder, 'fini.so')];
  writeFileSync(source, 'int glfs_fini(void *volume) { return 0; }');
  await run('cc', ['-shared', '-o', library, source]);
  return { ...(await startGluster(folder)), qemuEnvironment: { LD_PRELOAD: library } };
}

const server = testClusterDriver('gluster', start);

test.serial('gluster: a missing file is named', async (t) => {
  const { options } = await server.put('present', 'data');
  await t.throwsAsync(openDisk(t, { ...options, path: 'absent' }), {
    message: /absent in the Gluster volume.*no such file/,
  });
});

test.serial('gluster: a node that is reopened while its server is away waits for it', async (t) => {
  const { options } = await server.put('reopened', Buffer.alloc(MIB, 4));
  const node = { 'node-name': 'disk', ...options, 'read-only': true, timeout: 1, 'reconnect-delay': 30 };
  const { engine, disk } = await openDisk(t, node);
  await server.freeze();
  await engine.execute('blockdev-reopen', { options: [node] }).finally(() => server.thaw());
  t.true((await disk.read(0, 512)).equals(Buffer.alloc(512, 4)));
});
