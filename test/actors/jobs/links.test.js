import { randomBytes } from 'node:crypto';
import test from 'ava';
import { MIB } from '../../helpers/scratch.js';
import { folder, jobEngine, same } from './_setup.js';

function snapshot(engine, files, name) {
  const overlay = { 'snapshot-file': files.path('new.qcow2'), 'snapshot-node-name': 'new' };
  return engine.execute('blockdev-snapshot-sync', { 'node-name': name, ...overlay });
}

test.serial('a snapshot of a raw node over a qcow2 image records that image as qcow2', async (t) => {
  const files = folder(t);
  const model = await files.chain();
  const above = { driver: 'raw', 'node-name': 'above', file: 'disk' };
  const engine = await jobEngine(t, [files.node('disk', 'top.qcow2'), above]);
  await snapshot(engine, files, 'above');
  await engine.close();
  same(t, await files.contents('new.qcow2'), model);
});

test.serial('a part of a file is not recorded as a backing file', async (t) => {
  const files = folder(t);
  files.file('disk.raw', randomBytes(2 * MIB));
  const engine = await jobEngine(t, [files.node('disk', 'disk.raw', { offset: MIB })]);
  await t.throwsAsync(snapshot(engine, files, 'disk'), { message: /no file name that another image/ });
});
