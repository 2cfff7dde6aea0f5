// Plays the same jobs to qemu-storage-daemon and to the engine, and compares their events and refusals.
import test from 'ava';
import { folder, same, SIZE } from '../actors/jobs/_setup.js';
import { ENGINE, QSD, startMonitored } from '../helpers/qmp.js';

const qcow2 = (name) => ({ driver: 'qcow2', file: { driver: 'file', filename: `${name}.qcow2` } });
const job = { 'job-id': 'job', device: 'disk' };
const id = { id: 'job' };
const copy = { ...job, target: 'target', sync: 'full' };
const manual = { 'auto-finalize': false, 'auto-dismiss': false };
const failing = (event) => ({
  'node-name': 'failing',
  driver: 'raw',
  file: {
    driver: 'blkdebug',
    'inject-error': [{ event, iotype: 'write', errno: 28, once: true }],
    image: 'spare',
  },
});

/** A list is a command. A string is a status to wait for. */
const DIALOGUE = [
  ['blockdev-add', { 'node-name': 'disk', ...qcow2('top') }],
  ['blockdev-add', { 'node-name': 'target', ...qcow2('target') }],
  ['blockdev-add', { 'node-name': 'spare', driver: 'file', filename: 'spare.raw' }],
  ['blockdev-add', failing('none')],
  ...[
    ['job-pause', id],
    ['block-job-pause', { device: 'job' }],
    ['blockdev-backup', { ...copy, 'job-id': undefined }],
  ],
  ...[['blockdev-backup', { ...copy, sync: 'incremental' }], ['blockdev-backup', copy], 'null'],
  ...[
    ['blockdev-backup', { ...copy, ...manual }],
    'pending',
    ['job-dismiss', id],
    ['job-finalize', id],
    'concluded',
  ],
  ...[['job-cancel', id], ['job-dismiss', id], 'null'],
  ...[
    ['blockdev-backup', { ...copy, ...manual }],
    'pending',
    ['job-cancel', id],
    'concluded',
    ['job-dismiss', id],
  ],
  ...[
    ['blockdev-backup', { ...copy, sync: 'none' }],
    ['job-complete', id],
    ['job-resume', id],
    ['job-pause', id],
  ],
  ...['paused', ['job-pause', id], ['block-job-cancel', { device: 'job' }], ['job-cancel', id], 'null'],
  ...[['blockdev-backup', { ...copy, target: 'failing', 'x-perf': { 'max-workers': 1 } }], 'null'],
  ...[['blockdev-mirror', copy], 'ready', ['job-pause', id], 'standby', ['job-resume', id], 'ready'],
  ...[['block-job-cancel', { device: 'job' }], 'null'],
  ...[['blockdev-mirror', copy], 'ready', ['job-cancel', id], 'null'],
  ...[['block-commit', { ...job, top: 'mid.qcow2' }], 'null'],
  ...[['block-commit', job], 'ready', ['block-job-cancel', { device: 'job', force: true }], 'null'],
  ...[['block-stream', job], 'null'],
  ...[['blockdev-mirror', copy], 'ready', ['job-complete', id], 'null'],
  ['blockdev-create', { 'job-id': 'job', options: { driver: 'file', filename: 'new', size: 512 } }],
  ...['concluded', ['job-dismiss', id]],
  ['blockdev-create', { 'job-id': 'job', options: { driver: 'qcow2', file: 'missing', size: 512 } }],
  ...['concluded', ['job-dismiss', id]],
];

async function play(t, program) {
  const files = folder(t);
  const model = await files.chain();
  await files.qemu('create -f qcow2 target.qcow2 8M');
  files.file('spare.raw', SIZE);
  const daemon = await startMonitored(t, [], { program, files });
  const monitor = await daemon.open();
  const replies = [];
  const status = () => monitor.events.findLast(({ event }) => event === 'JOB_STATUS_CHANGE')?.data.status;
  for (const step of DIALOGUE) {
    if (typeof step === 'string') while (status() !== step) monitor.events.push(await monitor.next());
    else
      replies.push(
        `${step[0]}: ${await monitor.execute(...step).then(
          () => 'ok',
          (error) => error.class,
        )}`,
      );
  }
  await monitor.execute('query-jobs');
  await daemon.stop();
  same(t, await files.contents('target.qcow2'), model);
  const events = monitor.events.map(({ event, data }) =>
    [event, data.status, data.type, data.operation, data.action, data.error && 'error']
      .filter(Boolean)
      .join(' '),
  );
  return { replies, events };
}

test.serial("the order of events, and what is refused, match qemu-storage-daemon's", async (t) => {
  const [ours, theirs] = await Promise.all([ENGINE, QSD].map((program) => play(t, program)));
  t.deepEqual(ours, theirs);
});

for (const [command, args] of [
  ['block-commit', {}],
  ['block-commit', { top: 'mid.qcow2' }],
  ['block-stream', {}],
]) {
  test.serial(`kill -9 during ${command} ${JSON.stringify(args)} leaves the disk as it read`, async (t) => {
    const files = folder(t);
    const model = await files.chain();
    const daemon = await startMonitored(t, [], { files });
    const monitor = await daemon.open();
    await monitor.execute('blockdev-add', { 'node-name': 'disk', ...qcow2('top') });
    await monitor.execute(command, { ...job, ...args, speed: SIZE / 4 });
    while ((await monitor.execute('query-block-jobs'))[0]?.offset < SIZE / 8);
    await daemon.stop('SIGKILL');
    await files.qemu('convert -O raw top.qcow2 after.raw');
    same(t, files.read('after.raw'), model);
  });
}
