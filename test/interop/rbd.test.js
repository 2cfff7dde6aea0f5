import test from 'ava';
import { startCeph } from '../../dist/benchmarks/system/cluster-servers.js';
import { openDisk, testClusterDriver } from '../helpers/cluster.js';
import { CLI } from '../helpers/engine.js';
import { attempt } from '../helpers/process.js';

const server = testClusterDriver('rbd', startCeph, { losesWrites: false });

test.serial('rbd: cephx takes its key from a secret, and a bad key appears in no output', async (t) => {
  await server.put('keyed', Buffer.alloc(4096, 5));
  const [host, port] = server.monitor.split(':');
  const options = {
    driver: 'rbd',
    pool: 'disks',
    image: 'keyed',
    conf: '/dev/null',
    server: [{ host, port }],
  };
  const secret = { 'qom-type': 'secret', id: 'key', data: server.key, format: 'base64' };
  const { disk } = await openDisk(t, { ...options, user: 'admin', 'key-secret': 'key' }, [secret]);
  t.is((await disk.read(0, 1))[0], 5);
  const uri = `rbd:disks/keyed:conf=/dev/null:mon_host=${host}\\:${port}:key=BadKeyBadKey`;
  const { stdout, stderr } = await attempt(process.execPath, [CLI, 'img', 'info', uri]);
  t.regex(stderr, /Cannot open the Ceph image/);
  t.notRegex(stdout + stderr, /BadKey/);
});
