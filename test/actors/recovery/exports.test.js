import test from 'ava';
import { fuseExport, rawNode } from '../../helpers/engine.js';
import { nbdExport, RawPeer, requestBytes, serveOverNbd } from '../../helpers/nbd.js';
import { eventually } from '../../helpers/process.js';
import { MIB, mountsUnder, scratch } from '../../helpers/scratch.js';
import { countDescriptors, kill, threeThreads } from './_setup.js';

const NBD_FLUSH = 3;

function flushOn(peer) {
  peer.write(requestBytes(NBD_FLUSH, 0, 0));
  return peer.simpleReply();
}

test.serial('an NBD client of a dead thread connects again, and gets its seat back', async (t) => {
  const { engine, socket } = await serveOverNbd(t, MIB, { server: { 'max-connections': 2 } });
  const before = countDescriptors();
  for (const id of ['#pool0', '#pool1']) {
    const peers = [await RawPeer.ready(t, socket), await RawPeer.ready(t, socket)];
    await kill(engine, id);
    t.deepEqual((await Promise.all(peers.map(flushOn))).sort(), [0, undefined]);
    peers.push(await RawPeer.ready(t, socket));
    t.is(await flushOn(peers[2]), 0);
    for (const { socket } of peers) socket.destroy();
    await eventually(() => countDescriptors() === before);
  }
  await t.notThrowsAsync(engine.execute('block-export-del', { id: 'nbd' }));
});

test.serial('a thread that keeps dying ends its own exports, and nothing else', async (t) => {
  const files = scratch(t);
  const other = files.file('other');
  const engine = await threeThreads(t, [rawNode(files.file('disk.img', MIB))], {
    'nbd-server': { addr: { type: 'unix', path: files.path('nbd.sock') } },
  });
  await engine.execute('block-export-add', nbdExport({ id: 'mine', name: 'mine', iothread: 'a' }));
  await engine.execute('block-export-add', fuseExport(other, { iothread: 'b' }));
  await engine.execute('block-export-add', nbdExport({ iothread: 'b' }));
  const peer = await RawPeer.ready(t, files.path('nbd.sock'));
  for (let death = 1; death <= 6; death++)
    t.deepEqual((await kill(engine, 'a', { counted: true }))['ended-exports'], death <= 5 ? [] : ['mine']);
  t.deepEqual(mountsUnder(files.folder), [other]);
  t.is(await flushOn(peer), 0);
  await engine.close();
});
