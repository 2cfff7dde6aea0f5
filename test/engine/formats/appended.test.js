// qed, qcow and parallels, and with them the writer that they share.
import { statSync, truncateSync } from 'node:fs';
import test from 'ava';
import { imageOpener, sampleDisk } from '../../helpers/disks.js';
import { IMAGE, testConformance } from '../../helpers/format-conformance.js';
import { assertSurvivesDamage } from '../../helpers/format-damage.js';
import { imageFolder } from '../../helpers/images.js';
import { KIB, MIB } from '../../helpers/scratch.js';

const SIZE = 3 * MIB + 1536;

function overlay(driver) {
  return {
    async 'made by the engine'(files) {
      files.file('base.raw', sampleDisk(2 * MIB + 512));
      await files.img(`create -f ${driver} -b base.raw -F raw ${IMAGE} ${SIZE}`);
    },
  };
}

async function compressedQcow(files) {
  files.file('source.raw', sampleDisk(SIZE));
  await files.img(`convert -c -O qcow source.raw ${IMAGE}`);
}

/** The old signature, whose entries count sectors, with the 63-sector clusters that it usually has. */
async function oldParallels(files) {
  await files.img(`create -f parallels -o cluster_size=${63 * 512} ${IMAGE} ${SIZE}`);
  files.patch(IMAGE, 0, 'WithoutFreeSpace');
  files.patch(IMAGE, 48, [1]);
  truncateSync(files.path(IMAGE), 512);
}

testConformance([
  {
    driver: 'qed',
    variant: 'small tables',
    creation: 'cluster_size=4k,table_size=2',
    size: SIZE,
    kill: true,
    powerCuts: true,
  },
  { driver: 'qed', variant: 'overlay', makers: overlay('qed') },
  { driver: 'qcow', variant: 'plain', size: SIZE },
  { driver: 'qcow', variant: 'overlay', makers: overlay('qcow') },
  { driver: 'qcow', variant: 'compressed', makers: { 'made by the engine': compressedQcow } },
  {
    driver: 'parallels',
    variant: 'new',
    creation: 'cluster_size=64k',
    size: SIZE,
    powerCuts: true,
  },
  { driver: 'parallels', variant: 'old, 63-sector clusters', makers: { 'made by the engine': oldParallels } },
]);

const FORMATS = {
  qed: {
    options: '-o cluster_size=4k,table_size=2',
    regions: [
      [0, 64],
      [4 * KIB, 24],
      [16 * KIB, 64],
    ],
  },
  qcow: {
    options: '-c',
    regions: [
      [0, 64],
      [4 * KIB, 256],
    ],
  },
  parallels: {
    options: '-o cluster_size=4k',
    regions: [
      [0, 64],
      [64, 128],
    ],
  },
};

for (const [format, { options, regions }] of Object.entries(FORMATS)) {
  const make = async (files, size, flags = options) => {
    files.file('source.raw', sampleDisk(size));
    // qemu-img 7.2 writes a compressed qcow image in full, and then reports a failure.
    await files.tryQemu(`convert -O ${format} ${flags} source.raw ${IMAGE}`);
  };

  test.serial(`${format}: info, map, check and convert agree with qemu-img`, async (t) => {
    const files = imageFolder(t);
    await make(files, SIZE, '-q');
    const json = async (tool, command) => JSON.parse(await files[tool](`${command} --output=json ${IMAGE}`));
    t.like(await json('img', 'info'), await json('qemu', 'info'));
    t.deepEqual(await json('img', 'map'), await json('qemu', 'map'));
    t.regex(await files.img(`check ${IMAGE}`), /^No errors/);
    await files.img(`convert -O ${format} ${IMAGE} copy.img`);
    t.regex(await files.qemu('compare copy.img source.raw'), /identical/);
  });

  test.serial(
    `${format}: a truncated image is named as such, gives no zeroes, and is left alone`,
    async (t) => {
      const files = imageFolder(t);
      await make(files, SIZE, '-q');
      truncateSync(files.path(IMAGE), statSync(files.path(IMAGE)).size / 2);
      const before = files.read(IMAGE);
      const { use, read } = await imageOpener(t, files);
      await t.throwsAsync(read(format, IMAGE), { message: /disk\.img is corrupt: it is truncated/ });
      await t.throwsAsync(
        use(format, IMAGE, () => undefined),
        { message: /it is truncated/ },
      );
      t.like(await files.tryImg(`check -r all ${IMAGE}`), { code: 2 });
      t.true(files.read(IMAGE).equals(before));
    },
  );

  test.serial(`${format}: damage gives an error or data`, async (t) => {
    const files = imageFolder(t);
    await make(files, 200 * KIB);
    await assertSurvivesDamage(t, format, [{ bytes: files.read(IMAGE), regions }]);
  });
}

async function smallParallels(t) {
  const files = imageFolder(t);
  await files.qemu(`create -f parallels -o cluster_size=64k ${IMAGE} 1M`);
  await files.io(IMAGE, 'write -P 5 0 128k');
  return { files, ...(await imageOpener(t, files)) };
}

test.serial('an image whose blocks share their room is not written to', async (t) => {
  const { files, use } = await smallParallels(t);
  files.patch(IMAGE, 68, [1]);
  await t.throwsAsync(
    use('parallels', IMAGE, () => undefined),
    { message: /offset 65536 overlaps other data/ },
  );
});

test.serial(
  'room that a crash left at the end is used again without showing, or repaired away',
  async (t) => {
    const { files, use, read } = await smallParallels(t);
    files.patch(IMAGE, 192 * KIB, Buffer.alloc(256 * KIB, 9));
    t.like(await files.tryImg(`check ${IMAGE}`), { code: 3 });
    await use('parallels', IMAGE, (disk) => disk.write(600 * KIB, Buffer.from('new')));
    t.false((await read('parallels', IMAGE)).includes(9));
    t.is(statSync(files.path(IMAGE)).size, 256 * KIB);
    files.patch(IMAGE, 256 * KIB, Buffer.alloc(64 * KIB, 9));
    t.regex(await files.img(`check -r leaks ${IMAGE}`), /1 leaked clusters/);
    t.is(statSync(files.path(IMAGE)).size, 256 * KIB);
  },
);

test.serial(
  'a parallels image that was left in use is usable, and one with an extension is only read',
  async (t) => {
    const { files, use, read } = await smallParallels(t);
    files.patch(IMAGE, 44, 'Ynot');
    await use('parallels', IMAGE, (disk) => disk.write(0, Buffer.from('x')));
    t.regex(await files.qemu(`check ${IMAGE}`), /^No errors/);
    files.patch(IMAGE, 56, [1]);
    await t.throwsAsync(
      use('parallels', IMAGE, () => undefined),
      { message: /format extension/ },
    );
    t.is((await read('parallels', IMAGE))[1], 5);
  },
);
