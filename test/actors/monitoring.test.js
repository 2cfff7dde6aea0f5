import { once } from 'node:events';
import { existsSync, readFileSync } from 'node:fs';
import { get } from 'node:http';
import test from 'ava';
import { renderMetrics } from '../../dist/actors/monitoring/metrics.js';
import { createTraceMemory, retireRecords, Tracer } from '../../dist/engine/monitoring/trace.js';
import { openOnTwoThreads, outcome } from '../engine/filters/_setup.js';
import { CLI, fuseExport, rawNode, startDaemon, startEngine } from '../helpers/engine.js';
import { attempt, eventually, run } from '../helpers/process.js';
import { KIB, MIB, scratch } from '../helpers/scratch.js';

const nullDisk = { 'node-name': 'disk', driver: 'null-co', size: MIB };
const readBlocks = (path, count) => run('dd', [`if=${path}`, 'of=/dev/null', 'bs=4k', `count=${count}`]);

function fileUnder(t, options) {
  return rawNode(scratch(t).file('disk.img', MIB), options, { 'node-name': 'file' });
}

test.serial('query-blockstats adds up all threads, in the shape that QEMU gives', async (t) => {
  const { engine, disks } = await openOnTwoThreads(t, [fileUnder(t, { offset: 512 })]);
  for (const disk of disks) await disk.write(KIB, Buffer.alloc(KIB));
  await disks[0].read(0, 100);
  await disks[0].writeZeroes(0, 512);
  await disks[1].discard(0, 4096);
  await disks[1].flush();
  await disks[0].close();
  const entry = (await engine.execute('query-blockstats', { 'query-nodes': true })).at(-1);
  t.like(entry, {
    'node-name': 'disk',
    stats: {
      rd_bytes: 100,
      wr_operations: 3,
      wr_bytes: 2560,
      unmap_bytes: 4096,
      flush_operations: 1,
      wr_highest_offset: 2048,
    },
    parent: { 'node-name': 'file', stats: { wr_highest_offset: 2560 } },
  });
  t.deepEqual(await engine.execute('query-blockstats'), []);

  const dialogue =
    '{"execute":"qmp_capabilities"}{"execute":"query-blockstats","arguments":{"query-nodes":true}}';
  const qemu = 'qemu-storage-daemon --chardev stdio,id=c --monitor c --blockdev null-co,node-name=n';
  const reply = (await run('sh', ['-c', `echo '${dialogue}{"execute":"quit"}' | ${qemu}`])).split('\n')[2];
  t.deepEqual(Object.keys(entry.parent.stats).sort(), Object.keys(JSON.parse(reply).return[0].stats).sort());
});

test.serial('failures are counted apart, on the thread that met them', async (t) => {
  const rules = { 'inject-error': [{ event: 'read_aio', sector: 1 }] };
  const { engine, disks } = await openOnTwoThreads(t, [
    { 'node-name': 'disk', driver: 'blkdebug', image: { driver: 'null-co' }, ...rules },
  ]);
  await Promise.all([disks[0].read(0, 512), outcome(disks[1].read(512, 512))]);
  const { iothreads } = await engine.execute('x-query-io-stats');
  t.like(iothreads.find(({ id }) => id === 'a').read, { operations: 1, bytes: 512, failures: 0 });
  t.like(iothreads.find(({ id }) => id === 'b').read, { operations: 0, bytes: 0, failures: 1 });
});

test.serial('statistics can be turned off', async (t) => {
  const engine = await startEngine(t, { statistics: false, blockdevs: [nullDisk] });
  await (await engine.open('disk')).read(0, 512);
  t.like(await engine.execute('query-blockstats', { 'query-nodes': true }), [
    { stats: { rd_operations: 0 } },
  ]);
  await t.throwsAsync(engine.execute('x-query-io-stats'), { message: /keeps no statistics/ });
  await t.throwsAsync(startEngine(t, { statistics: false, metrics: { port: 0 } }), {
    message: /needs "statistics"/,
  });
});

test.serial('a write threshold fires once, for the first write that ends beyond it', async (t) => {
  const { engine, disks } = await openOnTwoThreads(t, [fileUnder(t)]);
  const events = [];
  engine.on('BLOCK_WRITE_THRESHOLD', (data) => events.push(data));
  await engine.execute('block-set-write-threshold', { 'node-name': 'file', 'write-threshold': 4096 });
  await disks[0].write(0, Buffer.alloc(4096));
  await Promise.all([...disks, ...disks].map((disk) => disk.write(4000, Buffer.alloc(100))));
  await engine.close();
  t.deepEqual(events, [{ 'node-name': 'file', 'amount-exceeded': 4, 'write-threshold': 4096 }]);
});

test.serial('the metrics endpoint reports an export, with a cumulative histogram', async (t) => {
  const files = scratch(t);
  const [socketPath, mountpoint] = [files.path('metrics.sock'), files.file('disk.raw')];
  const engine = await startEngine(t, {
    metrics: { path: socketPath },
    blockdevs: [nullDisk],
    exports: [fuseExport(mountpoint)],
  });
  const request = async (path) => (await once(get({ socketPath, path }), 'response'))[0];
  await readBlocks(mountpoint, 5);
  const text = (await (await request('/metrics')).toArray()).join('');
  t.regex(text, /^engine_export_bytes_total\{export="fuse",operation="read"\} 20480$/m);
  t.regex(text, /^engine_node_latency_seconds_bucket\{node="disk",operation="read",le="\+Inf"\} 5$/m);
  t.regex(text, /^# TYPE engine_iothread_latency_seconds histogram$/m);
  t.is((await request('/')).resume().statusCode, 404);

  const report = await engine.execute('x-query-io-stats');
  report.exports[0].id = 'a"\\\nb';
  t.true((await renderMetrics(report)).includes('_bucket{export="a\\"\\\\\\nb",'));
});

test.serial('the metrics endpoint listens on loopback, and a port in use fails the start', async (t) => {
  const { output } = await startDaemon(t, { metrics: { port: 0 } });
  const { host, port } = JSON.parse(
    await eventually(() => /.*metrics endpoint.*\n/.exec(output.stderr)?.[0]),
  );
  t.is(host, '127.0.0.1');
  t.is((await fetch(`http://${host}:${port}/metrics`)).status, 200);
  await t.throwsAsync(startEngine(t, { metrics: { port } }), { code: 'EADDRINUSE' });
});

test.serial('patterns and an events file choose what goes to the trace file', async (t) => {
  const files = scratch(t);
  const [file, mountpoint] = [files.path('trace.log'), files.file('disk.raw')];
  const events = files.file('events', '# comment\nfuse_re?ly\n-blk_request\nqmp_command\nno_such_point\n');
  const trace = [{ enable: 'blk_*' }, { events, file }];
  const engine = await startEngine(t, { trace, blockdevs: [nullDisk], exports: [fuseExport(mountpoint)] });
  await readBlocks(mountpoint, 1);
  await engine.execute('object-add', { 'qom-type': 'secret', id: 'key', data: 'hunter2' });
  await engine.close();
  const text = readFileSync(file, 'utf8');
  t.regex(
    text,
    /^#pool\d@[\d.]+:blk_request_done node="disk" operation="read" offset=0 length=4096 result="ok"$/m,
  );
  t.regex(text, /:fuse_reply node="disk" operation="read" id=\d+ answer=4096$/m);
  t.regex(text, /^main@[\d.]+:qmp_command command="object-add"$/m);
  t.regex(text, /:blk_drain_begin /);
  t.notRegex(text, /:blk_request |:fuse_request|hunter2/);
  t.true(engine.logged.some((line) => line.startsWith('No trace point matches')));
});

test.serial('trace points are listed, and switched while running', async (t) => {
  const engine = await startEngine(t, {});
  await engine.execute('trace-event-set-state', { name: 'fuse*ly', enable: true });
  t.deepEqual(await engine.execute('trace-event-get-state', { name: 'fuse_*' }), [
    { name: 'fuse_request', state: 'disabled' },
    { name: 'fuse_reply', state: 'enabled' },
  ]);
  t.deepEqual(await engine.execute('trace-event-get-state', { name: `${'*'.repeat(1000)}!` }), []);
  await t.throwsAsync(engine.execute('trace-event-get-state', { name: 'fuse' }), { message: /"fuse"/ });
  t.regex((await attempt(process.execPath, [CLI, '-T', 'help'])).stdout, /^blk_request$/m);
});

test.serial('a trace that nobody takes away stops growing, and counts what it drops', (t) => {
  const [memory, tracer, delivered] = [createTraceMemory(), new Tracer(), []];
  tracer.connect(memory, (records) => delivered.push(records.length));
  memory.switches.fill(1);
  for (let count = 0; count < 20_000; count++) tracer.record('blk_request', {});
  tracer.flush();
  t.deepEqual([delivered, retireRecords(memory, delivered[0])], [[16_384], 20_000 - 16_384]);
});

test.serial('the metrics socket of a killed daemon is replaced, and removed at a clean stop', async (t) => {
  const metrics = { path: scratch(t).path('metrics.sock') };
  await (await startDaemon(t, { metrics })).stop('SIGKILL');
  t.true(existsSync(metrics.path));
  await (await startEngine(t, { metrics })).close();
  t.false(existsSync(metrics.path));
});

test.serial('statistics and a write threshold outlast a reopen', async (t) => {
  const node = { 'node-name': 'disk', driver: 'raw', file: 'null' };
  const { engine, disks } = await openOnTwoThreads(t, [{ ...nullDisk, 'node-name': 'null' }, node]);
  await engine.execute('block-set-write-threshold', { 'node-name': 'disk', 'write-threshold': 512 });
  await disks[0].write(0, Buffer.alloc(512));
  await engine.execute('blockdev-reopen', { options: [{ ...node, discard: 'unmap' }] });
  await Promise.all([once(engine, 'BLOCK_WRITE_THRESHOLD'), disks[1].write(512, Buffer.alloc(512))]);
  t.like((await engine.execute('x-query-io-stats')).nodes, [{ id: 'disk', write: { operations: 2 } }]);
});
