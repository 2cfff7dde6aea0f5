import { appendFileSync, mkdirSync, symlinkSync } from 'node:fs';
import test from 'ava';
import { imageOpener, sampleDisk } from '../../helpers/disks.js';
import { startEngine } from '../../helpers/engine.js';
import { imageFolder } from '../../helpers/images.js';
import { run } from '../../helpers/process.js';
import { GIB, KIB, MIB } from '../../helpers/scratch.js';

const PARTITION_OFFSET = 63 * 512;
const env = { ...process.env, LC_ALL: 'C.UTF-8', MTOOLS_SKIP_CHECK: '1' };

function fill(files) {
  mkdirSync(files.path('tree/Sub Folder/deeper/empty'), { recursive: true });
  const contents = {
    'README.TXT': 'short',
    'lower.txt': 'case',
    '.hidden': 'dot',
    nothing: '',
    'grüße ☃.text': 'wide',
    'thirteen.char': 'x',
    'longna~1.txt': 'real',
    'long name one.txt': '1',
    'long name two.txt': '2',
    [`${'n'.repeat(200)}.a.b`]: 'long',
    'Sub Folder/deeper/data.bin': sampleDisk(700 * KIB + 1),
  };
  for (let index = 0; index < 150; index++) contents[`Sub Folder/file number ${index}`] = String(index);
  for (const [name, bytes] of Object.entries(contents)) files.file(`tree/${name}`, bytes);
}

/** Mounts the file system alone, without the partition table before it. */
async function serve(t, files, options = {}) {
  const file = { driver: 'vvfat', dir: files.path('tree'), ...options };
  const mountpoint = files.file('fat.raw');
  const engine = await startEngine(t, {
    iothreads: 2,
    blockdevs: [{ 'node-name': 'disk', driver: 'raw', offset: options.floppy ? 0 : PARTITION_OFFSET, file }],
    exports: [{ type: 'fuse', id: 'fat', 'node-name': 'disk', mountpoint }],
  });
  return { engine, mountpoint };
}

const VARIANTS = [
  [{}, 16],
  [{ 'fat-type': 12 }, 12],
  [{ 'fat-type': 32, label: 'MINE' }, 32],
  [{ floppy: true }, 12],
  [{ floppy: true, 'fat-type': 12 }, 12],
  [{ floppy: true, 'fat-type': 16 }, 16],
];

for (const [options, bits] of VARIANTS) {
  test.serial(
    `fsck.vfat passes and mtools copies out a folder with ${JSON.stringify(options)}`,
    async (t) => {
      const files = imageFolder(t);
      fill(files);
      const { mountpoint } = await serve(t, files, options);
      t.regex(await run('fsck.vfat', ['-n', '-v', mountpoint]), new RegExp(`2 FATs, ${bits} bit entries`));
      mkdirSync(files.path('out'));
      await run('mcopy', ['-s', '-i', mountpoint, '::*', files.path('out')], { env });
      t.is(await run('diff', ['-r', files.path('tree'), files.path('out')]), '');
    },
  );
}

test.serial(
  'names that FAT cannot hold or tell apart are changed, and odd entries are left out',
  async (t) => {
    const files = imageFolder(t);
    mkdirSync(files.path('tree'));
    for (const name of ['a.txt', 'A.TXT', 'what?', 'end.']) files.file(`tree/${name}`, name);
    for (const [name, target] of Object.entries({ loop: '.', dangling: 'gone', link: 'a.txt' }))
      symlinkSync(target, files.path(`tree/${name}`));
    await run('mkfifo', [files.path('tree/pipe')]);
    const { mountpoint } = await serve(t, files);
    await run('fsck.vfat', ['-n', mountpoint]);
    t.is(
      await run('mdir', ['-b', '-i', mountpoint], { env }),
      '::/A.TXT\n::/a~1.txt\n::/end_\n::/link\n::/what_\n',
    );
  },
);

test.serial('a large folder gets FAT32, and what cannot fit is refused', async (t) => {
  const files = imageFolder(t);
  mkdirSync(files.path('tree'));
  files.file('tree/large', 600 * MIB);
  const { mountpoint } = await serve(t, files);
  t.regex(await run('fsck.vfat', ['-n', '-v', mountpoint]), /32 bit entries/);
  const { useNode } = await imageOpener(t, files);
  const open = (options) =>
    useNode({ driver: 'vvfat', dir: files.path('tree'), ...options }, () => undefined);
  await t.throwsAsync(open({ 'fat-type': 16 }), { message: /tree does not fit/ });
  await t.throwsAsync(open({ rw: true }), { message: /rw/ });
  files.file('tree/huge', 4 * GIB);
  await t.throwsAsync(open(), { message: /huge is not smaller than 4 GiB/ });
});

test.serial('a file that changes gives an error, and not a mix', async (t) => {
  const files = imageFolder(t);
  mkdirSync(files.path('tree'));
  const path = files.file('tree/log', 'one');
  const { useNode } = await imageOpener(t, files);
  await useNode({ driver: 'vvfat', dir: files.path('tree') }, async (disk) => {
    t.true(Buffer.from(await disk.read(0, MIB)).includes('one'));
    appendFileSync(path, 'two');
    await t.throwsAsync(disk.read(0, MIB), { message: /log has changed/ });
  });
});

test.serial("a folder is an image of QEMU's size, with a partition table", async (t) => {
  const files = imageFolder(t);
  fill(files);
  await files.img('convert tree disk.raw');
  const size = async (tool, name) =>
    JSON.parse(await files[tool](`info --output=json ${name}`))['virtual-size'];
  t.is(await size('img', 'tree'), await size('qemu', 'fat:tree'));
  t.regex(await run('partx', ['-g', '-o', 'START,SECTORS,TYPE', files.path('disk.raw')]), /63 +1032129 +0x6/);
  t.is(
    await run('mtype', ['-i', `${files.path('disk.raw')}@@${PARTITION_OFFSET}`, '::README.TXT'], { env }),
    'short',
  );
});
