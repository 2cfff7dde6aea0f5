// The test guest's kernel cannot resize a ublk device, so here a stand-in takes the commands for one that can.
import test from 'ava';
import { Backend } from '../../../../dist/engine/block/backend.js';
import { holdSize } from '../../../../dist/engine/block/size-hold.js';
import { createSize } from '../../../../dist/engine/block/size.js';
import { Control } from '../../../../dist/engine/exports/ublk/control.js';
import { resizeDevice, sizeHoldFor } from '../../../../dist/engine/exports/ublk/resize.js';

const [UBLK_F_UPDATE_SIZE, UBLK_U_CMD_UPDATE_SIZE] = [1 << 10, 0xc0207515];

function newKernel(outcome) {
  const [commands, warnings] = [[], []];
  const commandWithBuffer = (_fd, operation, words, _addressWord, _buffer, done) => {
    const bytes = Buffer.from(words.buffer);
    commands.push({ operation, id: bytes.readUInt32LE(0), sectors: bytes.readBigUInt64LE(16) });
    done(outcome);
  };
  const fields = { asIoctl: true, features: UBLK_F_UPDATE_SIZE, ring: { commandWithBuffer } };
  const control = Object.assign(Object.create(Control.prototype), fields);
  return { control, commands, warnings, log: { warn: (_, message) => warnings.push(message) } };
}

test('a kernel that can resize a ublk device is told its whole blocks, in sectors', async (t) => {
  const { control, commands, warnings, log } = newKernel(0);
  await resizeDevice(control, { id: 3, blockBytes: 4096 }, 2 ** 42 + 2 ** 40 + 512, log);
  t.deepEqual(commands, [{ operation: UBLK_U_CMD_UPDATE_SIZE, id: 3, sectors: 2n ** 33n + 2n ** 31n }]);
  t.deepEqual(warnings, []);
});

test('a size that the kernel refuses is reported', async (t) => {
  const { control, warnings, log } = newKernel(-22);
  await resizeDevice(control, { id: 3, blockBytes: 512 }, 4096, log);
  t.regex(warnings[0], /ublkb3 keeps its size.*refused/);
});

test('on such a kernel, only recovery=on holds the size', (t) => {
  const { control } = newKernel(0);
  t.deepEqual([sizeHoldFor(control, false), sizeHoldFor(control, true)], [undefined, 'fixed']);
});

test('a held size also binds the resizes that other exports ask for', async (t) => {
  const size = createSize(1024);
  const node = { name: 'disk', size: 1024, driver: { size }, truncate: async () => {}, grow: async () => {} };
  const backend = new Backend(node, { writable: true, writethrough: false });
  const endHold = holdSize(size, 'fixed');
  await t.throwsAsync(backend.truncate(0), { code: 'EBUSY' });
  await t.throwsAsync(backend.grow(2048), { code: 'EBUSY' });
  await t.notThrowsAsync(backend.grow(512));
  endHold();
  await t.notThrowsAsync(backend.truncate(0));
});
