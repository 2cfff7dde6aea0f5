import { once } from 'node:events';
import { existsSync } from 'node:fs';
import test from 'ava';
import { formatRates, ratesBetween } from '../../dist/cli/top-view.js';
import { CLI, fuseExport, startDaemon } from '../helpers/engine.js';
import { attempt, eventually, launch, run } from '../helpers/process.js';
import { scratch } from '../helpers/scratch.js';

function report(timeMs, latency) {
  const operations = latency.reduce((sum, count) => sum + count);
  const idle = { operations: 0, bytes: 0, failures: 0, 'time-ns': 0, latency: [0, 0, 0] };
  const read = {
    operations,
    bytes: operations * 2 ** 20,
    failures: 0,
    'time-ns': operations * 5000,
    latency,
  };
  const stats = { id: 'disk', read, write: idle, zero: idle, discard: idle, flush: idle };
  return { 'time-ms': timeMs, 'latency-bounds-ns': [10_000, 20_000], exports: [stats], iothreads: [] };
}

test.serial('top shows the rates and latencies of the last interval alone', (t) => {
  const lines = formatRates(ratesBetween(report(0, [0, 0, 50]), report(2000, [98, 2, 50])));
  t.deepEqual(lines[3].split(/ +/), ['disk', '50', '0', '0', '50.0', '0.0', '5us', '15us', '0']);
});

test.serial('top starts afresh for an export that was replaced', (t) => {
  t.is(ratesBetween(report(0, [90, 0, 0]), report(1000, [7, 0, 0])).exports[0].readsPerSecond, 7);
});

function config(t, options) {
  const files = scratch(t);
  const blockdevs = [{ 'node-name': 'disk', driver: 'null-co', size: 2 ** 50 }];
  return {
    monitor: files.path('qmp.sock'),
    blockdevs,
    exports: [fuseExport(files.file('disk.raw'))],
    ...options,
  };
}

test.serial('top follows a daemon without a terminal, and ends with its reader', async (t) => {
  const options = config(t);
  const { monitor, exports } = options;
  await startDaemon(t, options);
  const reader = launch('dd', [`if=${exports[0].mountpoint}`, 'of=/dev/null', 'bs=4k']);
  t.teardown(() => (reader.child.kill(), reader.result));
  const top = [CLI, 'top', '--socket', monitor, '--interval', '0.1'];
  t.regex(await run(process.execPath, [...top, '--count', 1]), /^EXPORT +READ\/s[^]*^fuse [^]*^#pool0 /m);
  const { child, output, result } = launch(process.execPath, [...top, '--json']);
  await eventually(() => /"id":"fuse","readsPerSecond":[1-9]/.test(output.stdout));
  child.stdout.destroy();
  t.like(await result, { code: 0, stderr: '' });
  t.like(await attempt(process.execPath, [CLI, 'top', '--socket', `${monitor}.none`]), {
    code: 1,
    stdout: '',
  });
});

test.serial(
  'a log that nobody reads holds up neither the monitor nor a stop, and reports its loss',
  async (t) => {
    const options = config(t, { trace: [{ enable: '*' }] });
    const file = scratch(t).file('exports.yaml', JSON.stringify(options));
    const { child, output } = launch(process.execPath, [CLI, 'start', '--config', file]);
    t.teardown(() => child.kill('SIGKILL'));
    await eventually(() => output.stderr.includes('is serving') && existsSync(options.monitor));
    const flood = async () => {
      child.stderr.pause();
      await run('dd', [`if=${options.exports[0].mountpoint}`, 'of=/dev/null', 'bs=512', 'count=4000']);
      t.regex(
        await run(process.execPath, [CLI, 'qmp', '--socket', options.monitor, 'query-block-exports']),
        /fuse/,
      );
    };
    await flood();
    child.stderr.resume();
    await eventually(() => /"dropped":\d+,"msg":"Log lines/.test(output.stderr));
    await flood();
    child.kill();
    t.deepEqual(await once(child, 'exit'), [0, null]);
    child.stderr.resume();
  },
);
