import { readFileSync, writeFileSync } from 'node:fs';
import { serveImage, testWithFuseUring } from '../helpers/engine.js';
import { run } from '../helpers/process.js';

const SWITCH = '/sys/module/fuse/parameters/enable_uring';

testWithFuseUring('with the kernel switch off, on fails with the command, and auto falls back', async (t) => {
  t.log(`Setting ${SWITCH} to N for this test`);
  writeFileSync(SWITCH, 'N');
  t.teardown(() => writeFileSync(SWITCH, 'Y'));
  await t.throwsAsync(serveImage(t, 512, { 'io-uring': 'on' }), {
    message: new RegExp(`echo Y \\| sudo tee ${SWITCH}`),
  });
  const { engine, mountpoint } = await serveImage(t, Buffer.from('served'));
  t.like(await engine.execute('query-block-exports'), [{ transport: 'dev-fuse' }]);
  t.true(engine.logged.some((line) => line.includes('switched off')));
  t.is(await run('cat', [mountpoint]), 'served');
  t.is(readFileSync(SWITCH, 'utf8').trim(), 'N');
});
