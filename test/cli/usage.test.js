import { readFileSync } from 'node:fs';
import test from 'ava';
import { optionReference } from '../../dist/config/reference.js';
import { generatePages } from '../../scripts/lib/manual.js';
import { engineCommand } from '../../scripts/lib/run.js';
import { Sandbox, serving } from './_sandbox.js';

test.serial('--check prints the resolved configuration and opens nothing', async (t) => {
  const box = new Sandbox(t);
  const { status, stdout } = await box.run('start', '--check', ...serving('none'), '--pidfile', 'p');
  t.is(status, 0);
  t.like(JSON.parse(stdout), { blockdevs: [{ filename: box.path('none') }], pidfile: box.path('p') });
  t.deepEqual(box.files(), ['disk.img', 'disk.raw']);
});

test.serial('--help lists every option of the schemas, each with a description', async (t) => {
  const { stdout } = await new Sandbox(t).run('--help');
  for (const { key, description } of optionReference().flatMap(({ rows }) => rows)) {
    t.true(stdout.includes(`\n  ${key}=`), key);
    t.regex(description, /^[A-Z]/, key);
  }
});

test.serial("--version prints the package's version", async (t) => {
  const { version } = JSON.parse(readFileSync('package.json'));
  t.like(await new Sandbox(t).run('--version'), { status: 0, stdout: `block-engine ${version}\n` });
});

for (const [args, message] of [
  [['--nbd-server', 'addr.type=unix'], /needs the option "path"/],
  [['--chardev', 'pty,id=a'], /"pty" is not supported/],
  [['--blokdev', 'x'], /Did you mean --blockdev/],
  [['strat'], /Did you mean start/],
  [['--config', 'a', '--config', 'b'], /only once/],
  [['--daemonize', '--iothreads', '0'], /^engine: --iothreads: iothreads must be at least 1, but is "0"\n$/],
  [['--config', 'a\x1b[2J'], /a\\x1b\[2J: no such file/],
]) {
  test.serial(`${JSON.stringify(args.join(' '))} is refused with a reason`, async (t) => {
    const { status, stderr } = await new Sandbox(t).run(...args);
    t.is(status, 1);
    t.regex(stderr, message);
  });
}

test.serial('the doctor finds that this host can serve', async (t) => {
  const { status, stdout } = await new Sandbox(t).run('doctor');
  t.is(status, 0);
  t.regex(stdout, /^ok +fuse-device/m);
});

test.serial('the doctor says how to get what is missing', async (t) => {
  const box = new Sandbox(t);
  const { stdout } = await box.spawn(process.execPath, [engineCommand, 'doctor', '--json'], {
    env: { PATH: box.folder },
  }).ended;
  const { checks } = JSON.parse(stdout);
  t.like(
    checks.find(({ name }) => name === 'fusermount3'),
    { ok: false, fix: 'sudo apt-get install fuse3' },
  );
  t.deepEqual(
    checks.filter(({ ok, fix }) => !ok && !fix),
    [],
  );
});

test.serial("the manual's reference sections are up to date", async (t) => {
  for (const { path, current, wanted } of await generatePages())
    t.is(current, wanted, `${path}: npm run docs`);
});
