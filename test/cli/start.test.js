import { existsSync, readFileSync, readlinkSync } from 'node:fs';
import { open, readFile } from 'node:fs/promises';
import test from 'ava';
import { engineCommand } from '../../scripts/lib/run.js';
import { IMAGE_BYTES, Sandbox, serving, until } from './_sandbox.js';

const UNTOUCHED = ['disk.img', 'disk.raw'];
const BLOCK_BYTES = 4096;

/** Writes rising numbers to one block until a write fails. `acknowledged` is the last that succeeded. */
function keepWriting(path, block) {
  const client = { acknowledged: 0 };
  client.ended = (async () => {
    const file = await open(path, 'r+');
    const data = Buffer.alloc(BLOCK_BYTES);
    try {
      for (;;) {
        data.writeUInt32LE(client.acknowledged + 1);
        await file.write(data, 0, BLOCK_BYTES, block * BLOCK_BYTES);
        client.acknowledged++;
      }
    } catch {
      await file.close().catch(() => undefined);
    }
  })();
  return client;
}

for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) {
  test.serial(
    `${signal} with busy clients keeps every acknowledged write, cleans up and exits 0`,
    async (t) => {
      const box = new Sandbox(t);
      box.write('disk.img', Buffer.alloc(IMAGE_BYTES));
      const daemon = await box.start();
      const clients = [0, 1, 2].map((block) => keepWriting(box.path('disk.raw'), block));
      await until(() => clients.every(({ acknowledged }) => acknowledged > 50));
      t.like(await daemon.stop(signal), { status: 0 });
      await Promise.all(clients.map(({ ended }) => ended));
      const image = readFileSync(box.path('disk.img'));
      clients.forEach(({ acknowledged }, block) =>
        t.true(image.readUInt32LE(block * BLOCK_BYTES) >= acknowledged),
      );
      t.deepEqual([box.mounts(), box.files()], [[], UNTOUCHED]);
    },
  );
}

test.serial('more signals do not cut a shutdown short', async (t) => {
  const box = new Sandbox(t);
  const daemon = await box.start();
  const timer = setInterval(() => daemon.child.kill('SIGINT'), 1);
  const result = await daemon.stop().finally(() => clearInterval(timer));
  t.like(result, { status: 0 });
  t.deepEqual([box.mounts(), box.files()], [[], UNTOUCHED]);
});

test.serial('a signal during start-up exits 0 and leaves nothing', async (t) => {
  const box = new Sandbox(t);
  const daemon = box.engine(...serving(), '--pidfile', 'engine.pid');
  await daemon.ready(() => box.files().some((name) => name.startsWith('engine.pid')));
  t.like(await daemon.stop(), { status: 0 });
  t.deepEqual([box.mounts(), box.files()], [[], UNTOUCHED]);
});

test.serial('a signal ends a daemon that is still waiting for its configuration', async (t) => {
  const box = new Sandbox(t);
  await box.spawn('mkfifo', ['pipe']).ended;
  const daemon = box.engine('--config', 'pipe');
  const writer = await open(box.path('pipe'), 'w');
  t.teardown(() => writer.close());
  t.like(await daemon.stop(), { signal: 'SIGTERM' });
});

test.serial('the export serves by the time the pid file exists, and the log is JSON lines', async (t) => {
  const box = new Sandbox(t);
  const daemon = box.engine(...serving(), '--pidfile', 'engine.pid');
  await daemon.ready(() => existsSync(box.path('engine.pid')));
  t.is(box.pid(), daemon.child.pid);
  t.true((await readFile(box.path('disk.raw'))).equals(readFileSync(box.path('disk.img'))));
  const { stdout, stderr } = await daemon.stop();
  const entries = stderr
    .trim()
    .split('\n')
    .map((line) => JSON.parse(line));
  t.like(
    entries.find(({ msg }) => msg === 'stopping'),
    { level: 'info', signal: 'SIGTERM' },
  );
  t.is(stdout, '');
});

test.serial('a daemon without exports runs until it is stopped, and can be silent', async (t) => {
  const daemon = await new Sandbox(t).start(['--log-level', 'silent']);
  t.like(await daemon.stop(), { status: 0, stderr: '' });
});

test.serial('a closed stderr does not disturb a shutdown', async (t) => {
  const daemon = await new Sandbox(t).start();
  daemon.child.stderr.destroy();
  t.like(await daemon.stop(), { status: 0 });
});

test.serial('a second daemon with the same pid file is refused before it opens an image', async (t) => {
  const box = new Sandbox(t);
  const first = await box.start();
  const second = await box.run(...serving('missing.img'), '--pidfile', 'engine.pid');
  t.is(second.status, 1);
  t.regex(second.stderr, new RegExp(`engine.pid: it is locked by process ${first.child.pid}`));
  t.is(box.pid(), first.child.pid);
});

test.serial("the pid file's lock works against qemu-storage-daemon in both directions", async (t) => {
  const box = new Sandbox(t);
  const ours = await box.start([]);
  t.like(await box.spawn('qemu-storage-daemon', ['--pidfile', 'engine.pid']).ended, { status: 1 });
  await ours.stop();
  const theirs = box.spawn('qemu-storage-daemon', ['--pidfile', 'engine.pid']);
  await theirs.ready(() => box.pid() === theirs.child.pid);
  t.regex((await box.run('--pidfile', 'engine.pid')).stderr, /is locked by process/);
});

test.serial('a file that is no pid file is refused and keeps its content', async (t) => {
  const box = new Sandbox(t);
  const { status, stderr } = await box.run('--pidfile', 'disk.img');
  t.is(status, 1);
  t.regex(stderr, /other than a process id/);
  t.is(readFileSync(box.path('disk.img')).length, IMAGE_BYTES);
});

test.serial('a start after kill -9 reuses the pid file and the mount point', async (t) => {
  const box = new Sandbox(t);
  await (await box.start()).stop('SIGKILL');
  const daemon = await box.start();
  t.is((await readFile(box.path('disk.raw'))).length, IMAGE_BYTES);
  t.like(await daemon.stop(), { status: 0 });
  t.deepEqual([box.mounts(), box.files()], [[], UNTOUCHED]);
});

for (const flags of [[], ['--daemonize']]) {
  test.serial(
    `a failed ${['start', ...flags].join(' ')} prints one message and leaves nothing`,
    async (t) => {
      const box = new Sandbox(t);
      const broken = [
        '--export',
        'fuse,id=broken,node-name=disk,mountpoint=nowhere/m',
        '--log-level',
        'error',
      ];
      const { status, stderr } = await box.run(...serving(), ...broken, '--pidfile', 'engine.pid', ...flags);
      t.is(status, 1);
      t.regex(stderr, /^engine: [^\n]*nowhere\/m[^\n]*\n$/);
      t.deepEqual([box.mounts(), box.files()], [[], UNTOUCHED]);
    },
  );
}

test.serial('--daemonize returns once the export serves, and the daemon lets go of the caller', async (t) => {
  const box = new Sandbox(t);
  box.write('c.yaml', 'exports: [{ type: fuse, id: a, image: disk.img, format: raw, mountpoint: disk.raw }]');
  const script = 'cat c.yaml | "$@" --config /dev/stdin --pidfile engine.pid --daemonize';
  const { status } = await box.spawn('sh', ['-c', script, 'sh', process.execPath, engineCommand]).ended;
  const pid = box.pid();
  t.true(pid > 0);
  try {
    t.is(status, 0);
    t.is((await readFile(box.path('disk.raw'))).length, IMAGE_BYTES);
    t.is(readlinkSync(`/proc/${pid}/cwd`), '/');
    t.is(
      Number(readFileSync(`/proc/${pid}/stat`, 'utf8').split(') ')[1].split(' ')[3]),
      pid,
      'its own session',
    );
  } finally {
    if (pid > 0) process.kill(pid);
  }
  await until(() => !existsSync(box.path('engine.pid')));
  t.deepEqual(box.mounts(), []);
});

test.serial('a final flush that fails is reported, with exit status 1', async (t) => {
  const box = new Sandbox(t);
  box.write('upper.raw', '');
  const storage = await box.start(serving(), 'storage.pid');
  const daemon = await box.start(serving('disk.raw', 'upper.raw'));
  const file = await open(box.path('upper.raw'), 'r+');
  await file.write('not flushed');
  await storage.stop('SIGKILL');
  const { status, stderr } = await daemon.stop();
  await file.close().catch(() => undefined);
  t.is(status, 1);
  t.regex(stderr, /^engine: The shutdown was not clean/m);
  t.deepEqual([box.mounts(), box.pid()], [[box.path('disk.raw')], 0]);
});

test.serial('a terminal gets plain log lines, and its hang-up ends in a clean exit', async (t) => {
  const box = new Sandbox(t);
  const command = 'trap : HUP; "$NODE" "$ENGINE" $FLAGS --pidfile engine.pid; echo $? > status';
  const terminal = box.spawn('script', ['--quiet', '--command', command, '/dev/null'], {
    env: {
      ...process.env,
      SHELL: '/bin/sh',
      NODE: process.execPath,
      ENGINE: engineCommand,
      FLAGS: serving().join(' '),
    },
  });
  await terminal.ready(() => box.pid() > 0 && terminal.output.stdout.includes('\n'));
  await terminal.stop('SIGKILL');
  process.kill(box.pid(), 'SIGHUP');
  await until(() => existsSync(box.path('status')) && readFileSync(box.path('status')).length > 0);
  t.is(readFileSync(box.path('status'), 'utf8'), '0\n');
  t.regex(terminal.output.stdout, /^(info|warn): /);
  t.deepEqual(box.mounts(), []);
});
