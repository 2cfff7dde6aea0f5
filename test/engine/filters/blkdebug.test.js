import test from 'ava';
import fc from 'fast-check';
import { parseRules } from '../../../dist/engine/filters/blkdebug/config-file.js';
import { startEngine } from '../../helpers/engine.js';
import { attempt } from '../../helpers/process.js';
import { MIB, scratch } from '../../helpers/scratch.js';
import { openOnTwoThreads, outcome } from './_setup.js';

const SECTOR = Buffer.alloc(512);
const blkdebug = (options) => ({
  'node-name': 'disk',
  driver: 'blkdebug',
  image: { driver: 'null-co' },
  ...options,
});

const ruleFiles = {
  'an armed rule fails every later request': '[inject-error]\nevent = "write_aio"\nerrno = "28"',
  'once and sector narrow a rule': '[inject-error]\nevent = "read_aio"\nonce = "on"\nsector = "1"',
  'iotype narrows a rule': '# from the start\n[inject-error]\nevent = "none"\niotype = "write"',
  'a rule waits for its state':
    '[set-state]\nevent = "write_aio"\nnew_state = "2"\n\n[inject-error]\nevent = "read_aio"\nstate = "2"\nonce = "on"',
};

for (const [title, text] of Object.entries(ruleFiles)) {
  test.serial(`${title}, as in QEMU`, async (t) => {
    const files = scratch(t);
    const config = files.file('rules.conf', `${text}\n`);
    const steps = [
      ['read', 0],
      ['read', 512],
      ['write', 0],
      ['read', 512],
      ['read', 0],
      ['write', 512],
    ];
    const commands = steps.flatMap(([verb, offset]) => ['-c', `${verb} ${offset} 512`]);
    const image = `blkdebug:${config}:${files.file('disk.img', MIB)}`;
    const { stdout } = await attempt('qemu-io', ['-f', 'raw', '-t', 'writeback', ...commands, image]);
    const expected = stdout
      .match(/^(?:read|wrote|write) .*/gm)
      .map((line) => (/No space/.test(line) ? 'ENOSPC' : /failed/.test(line) ? 'EIO' : 'ok'));
    const { disks } = await openOnTwoThreads(t, [blkdebug({ config })]);
    const actual = [];
    for (const [index, [verb, offset]] of steps.entries()) {
      actual.push(await outcome(disks[index % 2][verb](offset, verb === 'read' ? 512 : SECTOR)));
    }
    t.deepEqual(actual, expected);
    t.true(actual.some((result) => result !== 'ok'));
  });
}

test.serial('a rule with once fails one request among all threads', async (t) => {
  const { disks } = await openOnTwoThreads(t, [
    blkdebug({ 'inject-error': [{ event: 'read_aio', once: true }] }),
  ]);
  const results = await Promise.all(
    Array.from({ length: 100 }, (_, n) => outcome(disks[n % 2].read(0, 512))),
  );
  t.deepEqual(
    results.filter((result) => result !== 'ok'),
    ['EIO'],
  );
});

test.serial('a failed flush reaches the client', async (t) => {
  const rule = { event: 'flush_to_disk', errno: 28, once: true };
  const { disks } = await openOnTwoThreads(t, [blkdebug({ 'inject-error': [rule] })]);
  t.deepEqual([await outcome(disks[0].flush()), await outcome(disks[1].flush())], ['ENOSPC', 'ok']);
});

test.serial('rules and limits that cannot work are refused by name', async (t) => {
  const files = scratch(t);
  const engine = await startEngine(t, {});
  for (const [options, message] of [
    [{ 'inject-error': [{ event: 'l2_update' }] }, /"l2_update" never fires/],
    [{ 'inject-error': [{ event: 'none', errno: 9999 }] }, /errno 9999/],
    [{ 'inject-error': Array(33).fill({ event: 'none' }) }, /over 32/],
    [{ align: 1000 }, /align must be a power of two/],
    [{ align: 4096, 'max-transfer': 512 }, /max-transfer must be a multiple of 4096/],
    [{ 'take-child-perms': ['write'] }, /take-child-perms/],
    [{ config: files.folder }, /regular file/],
    [{ config: files.file('a.conf', '[inject-error]\nonce = "maybe"') }, /a.conf: line 2: "once"/],
    [{ config: files.file('b.conf', '[set-state]\nevent = "none"') }, /needs "new_state"/],
  ]) {
    await t.throwsAsync(engine.execute('blockdev-add', blkdebug(options)), { message });
  }
});

test.serial('any rule file is read or refused with a line number', (t) => {
  const known = [
    '[inject-error]',
    '[set-state]',
    'event = "none"',
    'new_state = "2"',
    '__proto__ = "1"',
    'errno = "x"',
  ];
  const lines = fc.array(fc.oneof(fc.constantFrom(...known), fc.string()));
  const property = fc.property(lines, (text) => {
    try {
      return Object.values(parseRules(text.join('\n')))
        .flat()
        .every(({ event }) => event === 'none');
    } catch (error) {
      return /^line \d+: /.test(error.message);
    }
  });
  t.notThrows(() => fc.assert(property, { seed: 1, numRuns: 500 }));
});
