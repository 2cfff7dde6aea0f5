// Plays the same command lines and dialogues to qemu-storage-daemon and to the engine. Whatever `comparable` hides is
// listed in docs/qmp.md.
import { readFileSync } from 'node:fs';
import { isDeepStrictEqual } from 'node:util';
import test from 'ava';
import { launch, run } from '../helpers/process.js';
import { ENGINE, QSD, startMonitored } from '../helpers/qmp.js';
import { MIB, scratch } from '../helpers/scratch.js';
import { bitmapDialogues } from './_bitmap-dialogues.js';
import { commandLines, dialogues } from './_qmp-dialogues.js';

const MARK = 'end of step';
const ADDED_KEYS = ['active', 'children', 'transport'];
const VARYING_KEYS = ['desc', 'timestamp', 'actual-size'];

async function prepare(t) {
  const files = scratch(t);
  files.file('disk.img', MIB);
  files.file('mount');
  const create = (...args) => run('qemu-img', ['create', '-f', 'qcow2', ...args], { cwd: files.folder });
  await create('base.qcow2', '1M');
  await create('-b', 'base.qcow2', '-F', 'qcow2', 'top.qcow2');
  return files;
}

function comparable(line, files) {
  const text = line.replaceAll(`${files.folder}/`, '').replace(/#block\d+/g, '#block');
  return JSON.parse(text, function (key, value) {
    if (ADDED_KEYS.includes(key) || VARYING_KEYS.includes(key)) return undefined;
    if (typeof value === 'string' && value.startsWith('json:'))
      return JSON.parse(value.slice('json:'.length));
    if (key === 'virtual-size' && this.format === 'file') return Math.ceil(value / 512);
    if (key !== 'return' || !Array.isArray(value)) return value;
    const name = (item) => [item['node-name'], item.id, item.label, item.name, item.drv, item.file].join();
    return value.toSorted((left, right) => name(left).localeCompare(name(right)));
  });
}

/** All that the daemon says after each step. A marked command shows where that ends. */
async function play(t, program, steps) {
  const files = await prepare(t);
  const monitor = await (await startMonitored(t, [], { program, files })).open(null);
  const transcript = [];
  for (const step of steps) {
    monitor.socket.write(
      Array.isArray(step) ? JSON.stringify({ execute: step[0], arguments: step[1] }) : step,
    );
    if (step[0] !== 'quit') monitor.socket.write(`\n{"execute": "query-block", "id": "${MARK}"}`);
    const heard = [];
    for (let line; (line = await monitor.line()) !== undefined && !line.includes(MARK);) {
      heard.push(comparable(line, files));
    }
    transcript.push({ said: JSON.stringify(step), heard });
  }
  return transcript;
}

for (const [topic, steps] of Object.entries({ ...dialogues, ...bitmapDialogues })) {
  test.serial(`replies and events match qemu-storage-daemon's: ${topic}`, async (t) => {
    const [ours, theirs] = await Promise.all([ENGINE, QSD].map((program) => play(t, program, steps)));
    const differs = (_, index) => !isDeepStrictEqual(ours[index], theirs[index]);
    t.deepEqual(ours.filter(differs), theirs.filter(differs));
  });
}

async function startWith(t, [command, ...args], line) {
  const files = await prepare(t);
  const flags = `${line} --chardev stdio,id=stdio --monitor stdio`.split(' ');
  const { child, result } = launch(command, [...args, ...flags], { cwd: files.folder });
  const questions = [
    'qmp_capabilities',
    'query-named-block-nodes',
    'query-block-exports',
    'query-chardev',
    'quit',
  ];
  child.stdin
    .on('error', () => undefined)
    .write(questions.map((execute) => JSON.stringify({ execute })).join(''));
  const { code, stdout } = await result;
  const replies = stdout.split('\r\n').filter((text) => text.startsWith('{"return"'));
  return { code, replies: replies.slice(0, 4).map((text) => comparable(text, files)) };
}

for (const line of commandLines) {
  test.serial(`the outcome matches qemu-storage-daemon's: ${line}`, async (t) => {
    const [ours, theirs] = await Promise.all([ENGINE, QSD].map((program) => startWith(t, program, line)));
    t.deepEqual(ours, theirs);
  });
}

test.serial('replies are spelled as QEMU spells them, plain and pretty', async (t) => {
  const say = async ([command, ...args], pretty) => {
    const { child, result } = launch(command, [
      ...args,
      '--chardev',
      'stdio,id=a',
      '--monitor',
      `a,pretty=${pretty}`,
    ]);
    const id = '[18446744073709551615, -9223372036854775808, 9007199254740993, {"é": {}}]';
    child.stdin.write(
      `{"execute": "qmp_capabilities", "id": ${id}}{"execute": "query-block"}{"execute": "quit"}`,
    );
    const { stdout } = await result;
    return stdout.slice(stdout.indexOf('"capabilities"'));
  };
  for (const pretty of ['on', 'off']) t.is(await say(ENGINE, pretty), await say(QSD, pretty));
});

test.serial('the docs name every command of qemu-storage-daemon that the engine lacks', async (t) => {
  const [ours, theirs] = await Promise.all(
    [ENGINE, QSD].map(async (program) => {
      const monitor = await (await startMonitored(t, [], { program })).open();
      return (await monitor.execute('query-commands')).map(({ name }) => name);
    }),
  );
  const page = readFileSync(new URL('../../docs/qmp.md', import.meta.url), 'utf8');
  const [supported, unsupported] = page.split('## Not supported');
  t.deepEqual(
    theirs.filter((name) => !ours.includes(name) && !unsupported.includes(`\`${name}\``)),
    [],
  );
  t.deepEqual(
    ours.filter((name) => !supported.includes(`\`${name}\``)),
    [],
  );
});
