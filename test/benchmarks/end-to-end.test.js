import { execFile } from 'node:child_process';
import { existsSync, mkdtempSync, readFileSync, readdirSync, realpathSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import test from 'ava';
import { mountTable } from '../../dist/benchmarks/system/mounts.js';

const mainScript = fileURLToPath(new URL('../../dist/bin/engine.js', import.meta.url));
const timeoutMs = 120_000;
const tinyRun = ['--quick', '--size', '8M', '--convert-size', '8M', '--seconds', '0.2', '--warmup', '0.1'];
const testWithFuse = existsSync('/dev/fuse') ? test.serial : test.serial.skip;

function startBench(t, flags) {
  t.timeout(timeoutMs);
  const folder = mkdtempSync(join(realpathSync(tmpdir()), 'bench a,b:c $é-'));
  t.teardown(() => rmSync(folder, { recursive: true, force: true }));
  const [scratch, output] = [join(folder, 'scratch'), join(folder, 'output')];
  const commandArguments = [
    mainScript,
    'bench',
    ...tinyRun,
    '--suites',
    'raw',
    '--scratch',
    scratch,
    '--output',
    output,
    ...flags,
  ];
  const finished = promisify(execFile)(process.execPath, commandArguments, { timeout: timeoutMs });
  const mounts = () => [...mountTable().keys()].filter((path) => path.startsWith(folder));
  return { finished, scratch, output, mounts };
}

testWithFuse('a tiny run measures real servers, reports in three forms and leaves nothing', async (t) => {
  const { finished, scratch, output, mounts } = startBench(t, ['--workloads', 'randread,idle,convert']);
  const { stdout } = await finished;
  const { workloads } = JSON.parse(readFileSync(join(output, 'results.json'), 'utf8'));
  t.deepEqual(
    workloads.map(({ name }) => name),
    ['randread', 'idle', 'convert'],
  );
  for (const { metric, contenders } of workloads) {
    for (const { name, status, figures } of contenders) {
      if (name === 'io-uring' && status === 'missing') continue;
      t.true(figures[metric]?.median > 0, `${name} has ${metric}`);
    }
  }
  const { figures } = workloads[0].contenders.find(({ name }) => name === 'dev-fuse');
  t.true(figures.cpuPerRequestMicroseconds.median > 0);
  t.true(figures.p99Microseconds.median >= figures.p50Microseconds.median);
  t.is(readFileSync(join(output, 'results.md'), 'utf8'), stdout);
  t.regex(readFileSync(join(output, 'results.svg'), 'utf8'), /^<svg.*dev-fuse/s);
  t.deepEqual([...mounts(), ...readdirSync(scratch)], []);
});

/** Waits until the one server of a run is under load, and gives its pid. */
async function busyServerPid({ finished, scratch }) {
  while (finished.child.exitCode === null) {
    await sleep(50);
    const [folder] = existsSync(scratch) ? readdirSync(scratch) : [];
    const pidfile = join(scratch, folder ?? '', 'server.pid');
    if (!existsSync(pidfile)) continue;
    // fio opens the export a moment after it starts.
    await sleep(1000);
    return Number(readFileSync(pidfile, 'utf8'));
  }
  throw new Error('The run ended before its server started.');
}

testWithFuse('an interrupted run leaves no server, mount or scratch file', async (t) => {
  const { finished, scratch, mounts } = startBench(t, [
    '-w',
    'randwrite',
    '-c',
    'dev-fuse',
    '--seconds',
    '60',
  ]);
  const failure = t.throwsAsync(finished);
  const serverPid = await busyServerPid({ finished, scratch });
  finished.child.kill('SIGINT');
  t.is((await failure).code, 130);
  t.false(existsSync(`/proc/${serverPid}`));
  t.deepEqual([...mounts(), ...readdirSync(scratch)], []);
});

testWithFuse(
  'a server that is killed under load is reported as failed, and its mount is removed',
  async (t) => {
    const { finished, scratch, mounts } = startBench(t, [
      '-w',
      'randread',
      '-c',
      'dev-fuse',
      '--seconds',
      '60',
    ]);
    const failure = t.throwsAsync(finished);
    process.kill(await busyServerPid({ finished, scratch }), 'SIGKILL');
    const { code, stdout } = await failure;
    t.is(code, 1);
    t.regex(stdout, /dev-fuse failed: .*engine ended with SIGKILL/);
    t.deepEqual([...mounts(), ...readdirSync(scratch)], []);
  },
);
