import { statSync } from 'node:fs';
import test from 'ava';
import { CHAP, startIscsi } from '../../dist/benchmarks/system/cluster-servers.js';
import { openDisk, testClusterDriver } from '../helpers/cluster.js';
import { imageFolder } from '../helpers/images.js';
import { MIB } from '../helpers/scratch.js';

const server = testClusterDriver('iscsi', startIscsi, { growable: false });

test.serial('iscsi: CHAP and header digests work, and a wrong password is not repeated', async (t) => {
  const { options, uri } = await server.put('chap', Buffer.alloc(MIB, 5));
  const login = { ...options, user: CHAP.user, 'password-secret': 'secret', 'header-digest': 'crc32c' };
  const open = (data) => openDisk(t, login, [{ 'qom-type': 'secret', id: 'secret', data }]);
  const { disk } = await open(CHAP.password);
  t.is((await disk.read(0, 1))[0], 5);
  const { message } = await t.throwsAsync(open('wrong-password'), { message: /Authentication failure/ });
  t.false(message.includes('wrong-password'));
  const info = await imageFolder(t).img(['info', uri.replace('//', `//${CHAP.user}%${CHAP.password}@`)]);
  t.false(JSON.stringify(info).includes(CHAP.password));
});

test.serial('iscsi: a discard frees space on the target', async (t) => {
  const { options, path } = await server.put('thin', Buffer.alloc(MIB, 5));
  const { disk } = await openDisk(t, { ...options, discard: 'unmap' });
  await disk.discard(0, MIB);
  t.true(statSync(path).blocks * 512 < MIB / 2);
});
