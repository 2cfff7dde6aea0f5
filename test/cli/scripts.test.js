import { cpSync, readFileSync } from 'node:fs';
import { readFile, writeFile } from 'node:fs/promises';
import test from 'ava';
import { inMountNamespace } from '../helpers/wrappers.js';
import { Sandbox } from './_sandbox.js';

const library = (name) => JSON.stringify(new URL(`../../scripts/lib/${name}`, import.meta.url).href);

/** Runs `expression` as the body of a script, in the sandbox. */
function runScript(box, expression, wrapper = []) {
  box.write(
    'script.mjs',
    `import { main, run } from ${library('run.js')};
     import { serveDemo } from ${library('demo.js')};
     import { withFuseUring } from ${library('fuse-uring.js')};
     await main(() => ${expression});`,
  );
  const [command, ...args] = [...wrapper, process.execPath, 'script.mjs'];
  return box.spawn(command, args, { killSignal: 'SIGTERM' });
}

test.serial('the demo serves its image, says what to try, and keeps the data for the next run', async (t) => {
  const box = new Sandbox(t);
  cpSync('config/exports.yaml', box.path('config/exports.yaml'));
  for (const firstWord of ['Hello', 'Again']) {
    const demo = runScript(box, 'serveDemo(process.cwd())');
    try {
      await demo.ready(() => demo.output.stdout.includes('try:'));
      t.is((await box.spawn('head', ['-c5', 'demo/disk.raw']).ended).stdout, firstWord);
      await writeFile(box.path('demo/disk.raw'), 'Again', { flag: 'r+' });
    } finally {
      t.like(await demo.stop('SIGINT'), { status: 0 });
    }
    t.deepEqual(box.mounts(), []);
  }
});

test.serial('without FUSE, the demo says so and serves its image over NBD', async (t) => {
  const box = new Sandbox(t);
  const demo = runScript(
    box,
    'serveDemo(process.cwd())',
    inMountNamespace('mount --bind /dev/null /dev/fuse'),
  );
  try {
    await demo.ready(() => demo.output.stdout.includes('try:'));
    t.regex(demo.output.stdout, /FUSE is unavailable here/);
    const suggestion = /nbdcopy .*/.exec(demo.output.stdout)[0];
    t.regex((await box.spawn('sh', ['-c', suggestion]).ended).stdout, /^Hello/);
  } finally {
    t.like(await demo.stop('SIGINT'), { status: 0 });
  }
});

test.serial('the test script switches FUSE-over-io_uring on, and back after a signal', async (t) => {
  const box = new Sandbox(t);
  box.write('switch', 'N\n');
  const script = runScript(box, `withFuseUring(() => run('sleep', ['60']), 'switch')`);
  await script.ready(() => script.output.stdout.includes('to Y'));
  t.is(await readFile(box.path('switch'), 'utf8'), 'Y');
  t.not((await script.stop()).status, 0);
  t.is(readFileSync(box.path('switch'), 'utf8'), 'N');
});

test.serial('the test script switches FUSE-over-io_uring back after a failure', async (t) => {
  const box = new Sandbox(t);
  box.write('switch', 'N\n');
  const { status, stdout } = await runScript(box, `withFuseUring(() => run('./none'), 'switch')`).ended;
  t.regex(stdout, /to Y[^]*Restored/);
  t.deepEqual([status, readFileSync(box.path('switch'), 'utf8')], [1, 'N']);
});
