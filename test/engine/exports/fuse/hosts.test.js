// The engine in surroundings that take something away from it.
import { chownSync, mkdirSync, readFileSync } from 'node:fs';
import * as fs from 'node:fs/promises';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import test from 'ava';
import { possibleCpuCount } from '../../../../dist/engine/exports/fuse/host.js';
import {
  fuseExport,
  iothreads,
  rawNode,
  startDaemon,
  testOnBothTransports,
  testWithFuseUring,
} from '../../../helpers/engine.js';
import { verifyWithFio } from '../../../helpers/fio.js';
import { eventually, launch, run } from '../../../helpers/process.js';
import { MIB, mountsUnder, scratch } from '../../../helpers/scratch.js';
import { asNobody, inMountNamespace, NOBODY, withoutIoUring } from '../../../helpers/wrappers.js';

const ROOT = fileURLToPath(new URL('../../../..', import.meta.url));

function setUp(t, exportOptions, fileOptions) {
  const files = scratch(t);
  const [image, mountpoint] = [files.file('disk.img', 16 * MIB), files.file('disk.raw')];
  const config = {
    blockdevs: [rawNode(image, {}, fileOptions)],
    exports: [fuseExport(mountpoint, exportOptions)],
  };
  return { files, image, mountpoint, config };
}

/** Runs a command as an ordinary user who may open /dev/fuse and read the project, as on a desktop. */
async function asUser({ files, image, mountpoint }, { limits = 'true', ...options } = {}) {
  const [devices, project] = [await files.smallFolder('dev', MIB), files.path('project')];
  mkdirSync(project);
  for (const path of [files.folder, image, mountpoint]) chownSync(path, NOBODY, NOBODY);
  const script = `mknod -m 666 "$1/fuse" c 10 229; mount --bind "$1/fuse" /dev/fuse; mount --bind "$2" "$3"; ${limits}`;
  const wrapper = [
    ...inMountNamespace(script, devices, ROOT, project),
    ...asNobody,
    ...(options.wrapper ?? []),
  ];
  return { wrapper, project };
}

async function startAsUser(t, setup, options) {
  const { files, config } = setup;
  const { wrapper, project } = await asUser(setup, options);
  const cli = join(project, 'dist/bin/engine.js');
  const daemon = await startDaemon(t, { ...config, pidfile: files.path('engine.pid') }, { wrapper, cli });
  return { daemon, inside: ['-t', daemon.pid, '-m', ...asNobody] };
}

test.serial(
  'without io_uring, everything works through /dev/fuse and threads, and the log says why',
  async (t) => {
    const { mountpoint, config } = setUp(t);
    const daemon = await startDaemon(t, config, { wrapper: withoutIoUring });
    await verifyWithFio(mountpoint, 16 * MIB);
    const { code, stderr } = await daemon.stop();
    t.is(code, 0);
    t.regex(stderr, /Serving over \/dev\/fuse: .*(seccomp|FUSE-over-io_uring)/);
  },
);

testWithFuseUring('without io_uring, insisting on it fails with the cause', async (t) => {
  for (const { files, config } of [setUp(t, { 'io-uring': 'on' }), setUp(t, {}, { aio: 'io_uring' })]) {
    await t.throwsAsync(startDaemon(t, config, { wrapper: withoutIoUring }), {
      message: /io_uring is unavailable.*seccomp/,
    });
    t.deepEqual(mountsUnder(files.folder), []);
  }
});

testWithFuseUring('when the kernel refuses a ring queue, auto falls back and on fails', async (t) => {
  const { files, mountpoint, config } = setUp(t);
  const tooMany = files.file('possible', `0-${possibleCpuCount() + 1}\n`);
  const wrapper = inMountNamespace('mount --bind "$1" /sys/devices/system/cpu/possible', tooMany);
  const daemon = await startDaemon(t, config, { wrapper });
  t.is((await fs.readFile(`/proc/${daemon.pid}/root${mountpoint}`)).length, 16 * MIB);
  t.is(mountsUnder(mountpoint, daemon.pid).length, 1);
  t.regex((await daemon.stop()).stderr, /Serving over \/dev\/fuse: The kernel refused/);
  config.exports[0]['io-uring'] = 'on';
  await t.throwsAsync(startDaemon(t, config, { wrapper }), { message: /refused a FUSE-over-io_uring entry/ });
});

for (const [title, threadCount, wrapper] of [
  ['one IOThread', 1, []],
  ['more IOThreads than CPUs', Math.min(64, possibleCpuCount() + 1), []],
  ['an engine confined to one CPU', undefined, ['taskset', '-c', '0']],
]) {
  testOnBothTransports(`clients on every CPU are served by ${title}`, async (t, transport) => {
    const { mountpoint, config } = setUp(t, transport);
    await startDaemon(t, { ...config, iothreads: threadCount }, { wrapper });
    const script = `import os, sys
for cpu in os.sched_getaffinity(0):
    os.sched_setaffinity(0, [cpu])
    assert len(open(sys.argv[1], 'rb').read()) == 16 << 20`;
    await t.notThrowsAsync(run('/usr/bin/python3', ['-c', script, mountpoint]));
  });
}

testOnBothTransports(
  'an ordinary user serves through fusermount3, and stops while a client holds the file',
  async (t, transport) => {
    const setup = setUp(t, transport);
    const { daemon, inside } = await startAsUser(t, setup);
    const script =
      'exec 3<>"$1"; printf mine >&3; echo ready; read line; head -c 1 <&3 2>&1; grep -c "$1" /proc/mounts';
    const client = launch('nsenter', [...inside, 'sh', '-c', script, 'sh', setup.mountpoint]);
    await eventually(() => client.output.stdout);
    t.is((await daemon.stop()).code, 0);
    client.child.stdin.end('\n');
    t.regex((await client.result).stdout, /not connected\n0\n$/);
    t.is(readFileSync(setup.image, 'latin1').slice(0, 4), 'mine');
  },
);

testWithFuseUring(
  "a client of an ordinary user's export gets errors on every CPU, if a thread dies before or after its deletion",
  async (t) => {
    const setup = setUp(t, { 'io-uring': 'on', iothread: ['a', 'b'] });
    const { wrapper, project } = await asUser(setup);
    const client = `import os
for cpu in os.sched_getaffinity(0):
    os.sched_setaffinity(0, [cpu])
    try: os.pread(0, 1, 0); print('data')
    except OSError: pass
print('refused')`;
    const source = `
      import { spawn } from 'node:child_process';
      import { once } from 'node:events';
      import { closeSync, openSync } from 'node:fs';
      import { setTimeout } from 'node:timers/promises';
      import { spawnEngine } from ${JSON.stringify(join(project, 'dist/index.js'))};
      const { exports: [options], blockdevs } = ${JSON.stringify(setup.config)};
      const engine = await spawnEngine({ iothreads: 1, objects: ${JSON.stringify(iothreads('a', 'b'))}, blockdevs });
      const { supervisor } = engine;
      const remove = () => supervisor.exports.remove('fuse');
      const kill = async () => {
        const { life } = supervisor.threads.get('a');
        life.kill();
        while (life.isAlive) await setTimeout(5);
      };
      for (const steps of [[kill, remove], [remove, kill]]) {
        await engine.execute('block-export-add', options);
        const fd = openSync(options.mountpoint, 'r');
        await supervisor.exclusively(() => steps[0]().then(steps[1]));
        await engine.execute('query-block-exports');
        await once(spawn('/usr/bin/python3', ['-c', ${JSON.stringify(client)}], { stdio: [fd, 1, 2] }), 'close');
        try { closeSync(fd); } catch {}
      }
      await engine.close();`;
    const [command, ...args] = [...wrapper, process.execPath, '--input-type=module', '--eval', source];
    t.is(await run(command, args), 'refused\nrefused\n');
  },
);

test.serial('with no locked memory to spare, an ordinary user still gets a working export', async (t) => {
  const setup = setUp(t);
  const { inside } = await startAsUser(t, setup, { limits: 'ulimit -l 0' });
  t.regex(
    await run('nsenter', [...inside, 'sh', '-c', 'cat "$1" | wc -c', 'sh', setup.mountpoint]),
    /^16777216/,
  );
});

test.serial('a missing fusermount3 is named, with its package', async (t) => {
  await t.throwsAsync(startAsUser(t, setUp(t), { wrapper: ['env', 'PATH=/nonexistent'] }), {
    message: /ended with 1.*fusermount3 is not on the PATH. Install the fuse3 package/s,
  });
});

test.serial('a refusal by fusermount3 is passed on in its own words', async (t) => {
  await t.throwsAsync(
    startAsUser(t, setUp(t, { 'allow-other': 'on' }), { limits: 'mount --bind /dev/null /etc/fuse.conf' }),
    {
      message: /ended with 1.*fusermount3: .*user_allow_other.*engine doctor/s,
    },
  );
});
