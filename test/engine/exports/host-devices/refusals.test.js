import test from 'ava';
import { CLI } from '../../../helpers/engine.js';
import { attempt } from '../../../helpers/process.js';

// An empty /dev in a mount namespace of its own looks like a host without the modules, whatever this host has.
const WITHOUT_DEVICES = [
  '--mount',
  'sh',
  '-ec',
  'mount -t tmpfs none /dev; mknod /dev/null c 1 3; exec "$@"',
  'sh',
];

function engine(...args) {
  return attempt('unshare', [...WITHOUT_DEVICES, process.execPath, CLI, ...args]);
}

const CASES = [
  ['a missing ublk module is named', 'ublk', /\/dev\/ublk-control.*sudo modprobe ublk_drv/],
  ['a missing VDUSE module is named', 'vduse-blk,name=disk', /\/dev\/vduse\/control.*sudo modprobe vduse/],
  ['ublk recovery is refused without a device-id', 'ublk,recovery=on', /needs a device-id/],
  ['a ublk block may not be larger than a page', 'ublk,logical-block-size=1M', /logical-block-size.*at most/],
  ['a VDUSE name may not be a path', 'vduse-blk,name=../disk', /name.*must be a file name/],
  ['a VDUSE queue size must be a power of two', 'vduse-blk,name=disk,queue-size=100', /power of two/],
];

for (const [title, options, message] of CASES) {
  test.serial(title, async (t) => {
    const { code, stderr } = await engine(
      '--blockdev',
      'null-co,node-name=n',
      '--export',
      `${options},id=e,node-name=n`,
    );
    t.not(code, 0);
    t.regex(stderr, message);
  });
}

test.serial('the doctor names the modules of VDUSE and ublk', async (t) => {
  const { checks } = JSON.parse((await engine('doctor', '--json')).stdout);
  const finding = (name) => checks.find((check) => check.name === name);
  t.like(finding('vduse'), { ok: false, required: false, fix: 'sudo modprobe vduse' });
  t.like(finding('ublk'), { ok: false, required: false, fix: 'sudo modprobe ublk_drv' });
});
