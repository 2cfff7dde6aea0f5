import { spawnSync } from 'node:child_process';
import test from 'ava';
import { loadConfig } from '../../dist/config/load.js';

/** qemu-storage-daemon's nodes for one --blockdev, or undefined if it refuses. */
function askQsd(blockdev) {
  const commands = ['qmp_capabilities', 'query-named-block-nodes', 'quit'];
  const { error, status, stdout } = spawnSync(
    'qemu-storage-daemon',
    ['--blockdev', blockdev, '--chardev', 'stdio,id=qmp', '--monitor', 'qmp'],
    {
      input: commands.map((execute) => JSON.stringify({ execute })).join('\n'),
      encoding: 'utf8',
      timeout: 60_000,
    },
  );
  if (error && error.code !== 'EPIPE') throw error;
  if (status !== 0) return undefined;
  const replies = stdout
    .trim()
    .split('\n')
    .map((line) => JSON.parse(line).return);
  return replies.find(Array.isArray);
}

for (const blockdev of [
  'null-co,node-name=a,size=1024',
  'driver=null-co,node-name=a,size=0x400,',
  'null-co,node-name=a,size=512,size=2048',
  'null-co,node-name=a,size=512,cache.direct=yes,read-only=y',
  'raw,node-name=a,size=512,file.driver=null-co,read-only=true',
  '{"driver":"null-co","node-name":"a","size":512,"cache":{"direct":true}}',
  "{'driver':'null-co','node-name':'a','size':512}",
]) {
  test(`--blockdev ${blockdev} means what it means to qemu-storage-daemon`, async (t) => {
    const [ours] = (await loadConfig({}, { blockdev: [blockdev] })).blockdevs;
    t.like(
      askQsd(blockdev).find((node) => node['node-name'] === 'a'),
      {
        drv: ours.driver,
        ro: ours['read-only'] ?? false,
        cache: { direct: ours.cache?.direct ?? false },
        image: { 'virtual-size': ours.size },
      },
    );
  });
}

for (const blockdev of [
  '',
  'null-co',
  'null-co,,node-name=a',
  'null-co,node-name=a,read-only',
  'null-co,node-name=a,=1',
  'null-co,node-name=1a',
  'null-co,node-name=a,cache=on,cache.direct=on',
  'null-co,node-name=a,cache..direct=on',
  'null-co,node-name=a,read-only=1',
  'null-co,node-name=a,size=',
  '{"driver":"null-co","node-name":"a","size":512,"size":1024}',
  '{"driver":"null-co","node-name":a}',
  '{"driver":"null-co","node-name":null}',
  '{"driver":"null-co","node-name":"a"',
]) {
  test(`--blockdev '${blockdev}' is refused, as by qemu-storage-daemon`, async (t) => {
    t.is(askQsd(blockdev), undefined);
    await t.throwsAsync(loadConfig({}, { blockdev: [blockdev] }), {
      code: 'EINVAL',
      message: /^--blockdev: /,
    });
  });
}

test('numbered keys make a list, in the order of their numbers and without gaps', async (t) => {
  const load = (list) =>
    loadConfig(
      {},
      { object: ['iothread,id=a', 'iothread,id=b'], export: [`fuse,id=e,image=i,mountpoint=m,${list}`] },
    );
  t.deepEqual((await load('iothread.1=a,iothread.0=b')).exports[0].iothread, ['b', 'a']);
  t.is((await load('iothread=a')).exports[0].iothread, 'a');
  await t.throwsAsync(load('iothread.0=a,iothread.2=b'), { message: /lacks item 1/ });
});
