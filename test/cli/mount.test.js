import { readFileSync } from 'node:fs';
import { readFile, stat, writeFile } from 'node:fs/promises';
import test from 'ava';
import { IMAGE_BYTES, Sandbox } from './_sandbox.js';

const UNTOUCHED = ['disk.img', 'disk.raw'];

async function mount(box, file, ...flags) {
  const command = box.engine('mount', 'disk.img', file, ...flags);
  const size = () =>
    stat(box.path(file)).then(
      ({ size }) => size,
      () => 0,
    );
  await command.ready(async () => box.mounts().length > 0 && (await size()) === IMAGE_BYTES);
  return command;
}

test.serial('a missing file is created, is read-only, and is removed after an outside unmount', async (t) => {
  const box = new Sandbox(t);
  const command = await mount(box, 'new, file');
  t.true((await readFile(box.path('new, file'))).equals(readFileSync(box.path('disk.img'))));
  await t.throwsAsync(writeFile(box.path('new, file'), 'x', { flag: 'r+' }));
  t.like(await box.spawn('fusermount3', ['-u', 'new, file']).ended, { status: 0 });
  t.like(await command.ended, { status: 0 });
  t.deepEqual(box.files(), UNTOUCHED);
});

for (const file of UNTOUCHED) {
  test.serial(`writes through ${file} reach disk.img, also after kill -9 left a dead mount`, async (t) => {
    const box = new Sandbox(t);
    await (await mount(box, file, '--writable')).stop('SIGKILL');
    const command = await mount(box, file, '--writable', '--format', 'raw');
    await writeFile(box.path(file), 'hello', { flag: 'r+' });
    t.like(await command.stop(), { status: 0 });
    t.deepEqual([box.mounts(), box.files()], [[], UNTOUCHED]);
    t.is(readFileSync(box.path('disk.img')).toString('utf8', 0, 10), 'helloimage');
  });
}

for (const [problem, args, message] of [
  ['a missing image', ['none', 'none'], /none: no such file/],
  ['a file in a missing folder', ['disk.img', 'none/new'], /Cannot create the mount point none\/new/],
  ['an unknown format', ['disk.img', 'new', '--format', 'rwa'], /Did you mean "raw"/],
  ['--partition', ['disk.img', 'new', '--partition', '1'], /neither an MBR nor a GPT/],
]) {
  test.serial(`${problem} is refused and leaves no file`, async (t) => {
    const box = new Sandbox(t);
    const { status, stderr } = await box.run('mount', ...args);
    t.regex(stderr, message);
    t.deepEqual([status, box.files()], [1, UNTOUCHED]);
  });
}
