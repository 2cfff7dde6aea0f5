import test from 'ava';
import { nbdExport, unixUri, withLibnbd } from '../../helpers/nbd.js';
import { startMonitored } from '../../helpers/qmp.js';
import { KIB, MIB } from '../../helpers/scratch.js';
import { folder, same } from './_setup.js';

const [STRIDE_BYTES, WRITE_BYTES, WRITE_COUNT] = [200 * KIB, 40 * KIB, 32];
const UNFLUSHED_OFFSET = 7 * MIB;

for (const [command, args] of [
  ['drive-mirror', { 'copy-mode': 'background' }],
  ['drive-mirror', { 'copy-mode': 'write-blocking' }],
  ['drive-backup', {}],
]) {
  const title = [command, ...Object.values(args)].join(' ');
  test.serial(`kill -9 during ${title} loses no flushed data of the source`, async (t) => {
    const files = folder(t);
    const model = await files.chain();
    const daemon = await startMonitored(t);
    const monitor = await daemon.open();
    const socket = files.path('nbd.sock');
    await monitor.execute('blockdev-add', files.node('disk', 'top.qcow2'));
    await monitor.execute('nbd-server-start', { addr: { type: 'unix', data: { path: socket } } });
    await monitor.execute('block-export-add', nbdExport());
    // Slow enough that the job cannot end first.
    const job = { 'job-id': 'job', device: 'disk', sync: 'full', speed: 16 * KIB, ...args };
    await monitor.execute(command, { ...job, target: files.path('new.qcow2') });
    t.like(await monitor.execute('query-jobs'), [{ status: 'running' }]);
    // The client kills, so that it is still connected and has writes under way.
    await withLibnbd(
      unixUri(socket),
      `
      h = connect()
      for index in range(${WRITE_COUNT}):
          h.pwrite(bytes([100 + index]) * ${WRITE_BYTES}, index * ${STRIDE_BYTES})
      h.flush()
      for index in range(8):
          h.aio_pwrite(nbd.Buffer.from_bytearray(bytearray(b'x' * 4096)), ${UNFLUSHED_OFFSET} + index * 65536)
      h.poll(-1)
      os.kill(${daemon.pid}, 9)`,
    );
    t.is((await daemon.result).signal, 'SIGKILL');
    for (let index = 0; index < WRITE_COUNT; index++)
      model.fill(100 + index, index * STRIDE_BYTES, index * STRIDE_BYTES + WRITE_BYTES);
    // Leaked clusters are harmless. Any other damage fails the check in `contents`.
    await files.qemu('check -r leaks top.qcow2');
    const contents = await files.contents('top.qcow2');
    for (let offset = UNFLUSHED_OFFSET; offset < UNFLUSHED_OFFSET + 512 * KIB; offset += 64 * KIB)
      contents.copy(model, offset, offset, offset + 4 * KIB);
    same(t, contents, model);
  });
}
