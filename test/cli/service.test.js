import { readFileSync } from 'node:fs';
import test from 'ava';
import { CLI, fuseExport, rawNode, startDaemon } from '../helpers/engine.js';
import { attempt, eventually, launch } from '../helpers/process.js';
import { MIB, mountsUnder, scratch } from '../helpers/scratch.js';

// Prints each notice, and the size of the mount point at that time.
const MANAGER = `
import os, socket, sys
manager = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
manager.bind(sys.argv[1].replace('@', '\\0', 1))
print('listening', flush=True)
while True:
    notice = manager.recv(4096).decode().strip()
    print(notice, *([os.stat(sys.argv[2]).st_size] if notice == 'READY=1' else []), flush=True)
`;

async function listen(t, socket, mountpoint) {
  const { child, output } = launch('/usr/bin/python3', ['-c', MANAGER, socket, mountpoint]);
  t.teardown(() => child.kill());
  await eventually(() => output.stdout === 'listening\n');
  return () => output.stdout.split('\n').slice(1, -1);
}

const notifying = (socket) => ({ env: { ...process.env, NOTIFY_SOCKET: socket } });

for (const [kind, prefix] of Object.entries({ 'a path': '', 'an abstract name': '@' })) {
  test.serial(`the daemon tells ${kind} when its exports serve, and when it stops`, async (t) => {
    const files = scratch(t);
    const [socket, mountpoint] = [prefix + files.path('notify'), files.file('disk.raw')];
    const notices = await listen(t, socket, mountpoint);
    const config = { blockdevs: [rawNode(files.file('disk.img', MIB))], exports: [fuseExport(mountpoint)] };
    const daemon = await startDaemon(t, config, notifying(socket));
    await eventually(() => notices().length > 0);
    t.deepEqual(notices(), [`READY=1 ${MIB}`]);
    t.like(await daemon.stop(), { code: 0 });
    await eventually(() => notices().length > 1);
    t.deepEqual([notices().slice(1), mountsUnder(files.folder)], [['STOPPING=1'], []]);
  });
}

test.serial('a daemon that fails to start never says that it is ready', async (t) => {
  const files = scratch(t);
  const notices = await listen(t, files.path('notify'), files.folder);
  const args = [CLI, 'start', '--blockdev', `driver=file,node-name=disk,filename=${files.path('none')}`];
  t.like(await attempt(process.execPath, args, notifying(files.path('notify'))), { code: 1 });
  t.deepEqual(notices(), []);
});

test.serial('a notification socket that is unusable gives a warning, and the daemon serves', async (t) => {
  const { path } = scratch(t);
  for (const socket of [path('none'), path('long'.repeat(40)), 'relative']) {
    const daemon = await startDaemon(t, {}, notifying(socket));
    await eventually(() => daemon.output.stderr.includes('NOTIFY_SOCKET'));
    t.like(await daemon.stop(), { code: 0 });
  }
});

test('the unit waits for the notice, and has no setting that would hide its mounts', (t) => {
  const unit = readFileSync('systemd/block-engine.service', 'utf8');
  t.regex(unit, /^Type=notify$/m);
  t.notRegex(unit, /^(Private|Protect|Root|Bind|Mount|Dynamic|TemporaryFileSystem|\w+Paths=)/m);
});
