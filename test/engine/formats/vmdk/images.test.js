import { mkdirSync, rmSync, statSync, truncateSync } from 'node:fs';
import { deflateSync, gzipSync } from 'node:zlib';
import test from 'ava';
import { imageOpener, sampleDisk } from '../../../helpers/disks.js';
import { startEngine } from '../../../helpers/engine.js';
import { assertSurvivesDamage } from '../../../helpers/format-damage.js';
import { imageFolder } from '../../../helpers/images.js';
import { python, run } from '../../../helpers/process.js';
import { GIB, KIB, MIB } from '../../../helpers/scratch.js';

const DISK = sampleDisk(3 * MIB + 1536);
const GRAIN = 64 * KIB;
const nothing = () => undefined;

async function setUp(t) {
  const files = imageFolder(t);
  files.file('source.raw', DISK);
  return { files, ...(await imageOpener(t, files)) };
}

/** Through the library, since its own vmdkmount refuses some of the kinds that it reads. */
async function readWithLibvmdk(files, name) {
  const script = `
    library, handle, size = ctypes.CDLL('libvmdk.so.1'), ctypes.c_void_p(), ctypes.c_uint64()
    assert library.libvmdk_handle_initialize(ctypes.byref(handle), None) == 1
    assert library.libvmdk_handle_open(handle, args[0].encode(), 1, None) == 1
    assert library.libvmdk_handle_open_extent_data_files(handle, None) == 1
    assert library.libvmdk_handle_get_media_size(handle, ctypes.byref(size), None) == 1
    disk = ctypes.create_string_buffer(size.value)
    assert library.libvmdk_handle_read_buffer(handle, disk, size, None) == size.value
    with open(args[1], 'wb') as output: output.write(disk.raw)`;
  await python(script, files.path(name), files.path('libvmdk.raw'));
  return files.read('libvmdk.raw');
}

function sectors(...parts) {
  const bytes = Buffer.concat(parts);
  return Buffer.concat([bytes], 512 * Math.ceil(bytes.length / 512));
}

function words(...values) {
  return Buffer.from(Uint32Array.from(values).buffer);
}

/** As VMware exports a disk: the grains first, the last of them short, and then tables, a footer and markers. */
function vmwareStream(disk) {
  const header = (directory) =>
    sectors(
      Buffer.from('KDMV'),
      words(3, 0x30001, disk.length / 512, 0, 128, 0, 1, 0, 1, 0, 512, 0, 0, ...directory, 128, 0),
      Buffer.from('\0\n \r\n\x01'),
    );
  const text = `# Disk DescriptorFile\nversion=1\nCID=1\nparentCID=ffffffff\ncreateType="streamOptimized"\n\nRDONLY ${disk.length / 512} SPARSE "x.vmdk"\n`;
  const parts = [Buffer.concat([header([-1, -1]), Buffer.from(text)], GRAIN)];
  const add = (...record) => {
    parts.push(sectors(...record));
    return Buffer.concat(parts.slice(0, -1)).length / 512;
  };
  const table = new Array(512).fill(0);
  for (let offset = 0; offset < disk.length; offset += GRAIN) {
    const grain = disk.subarray(offset, offset + GRAIN);
    const stored = deflateSync(grain);
    if (grain.some(Boolean)) table[offset / GRAIN] = add(words(offset / 512, 0, stored.length), stored);
  }
  const marked = (type, bytes) => add(sectors(words(bytes.length / 512, 0, 0, type)), bytes) + 1;
  const directory = marked(2, sectors(words(marked(1, words(...table)))));
  marked(3, header([directory, 0]));
  return Buffer.concat([...parts, Buffer.alloc(512)]);
}

for (const subformat of [
  'monolithicSparse',
  'monolithicFlat',
  'twoGbMaxExtentSparse',
  'twoGbMaxExtentFlat',
  'streamOptimized',
]) {
  test.serial(
    `${subformat}: qemu-img and libvmdk read a conversion, and the engine reads qemu-img's`,
    async (t) => {
      const { files, read } = await setUp(t);
      await files.img(`convert -O vmdk -o subformat=${subformat} source.raw ours.vmdk`);
      t.regex(await files.qemu('compare ours.vmdk source.raw'), /identical/);
      t.regex(await files.qemu('check ours.vmdk'), /^No errors/);
      t.true((await readWithLibvmdk(files, 'ours.vmdk')).equals(DISK));
      await files.qemu(`convert -O vmdk -o subformat=${subformat} source.raw theirs.vmdk`);
      t.true((await read('vmdk', 'theirs.vmdk')).equals(DISK));
    },
  );
}

test.serial('info and map say what qemu-img says', async (t) => {
  const { files } = await setUp(t);
  await files.qemu('convert -O vmdk source.raw base.vmdk');
  await files.qemu('create -f vmdk -b base.vmdk -F vmdk child.vmdk');
  await files.qemu('create -f vmdk -o subformat=twoGbMaxExtentFlat flat.vmdk 3G');
  await files.io('child.vmdk', 'write 1M 4k');
  await files.io('flat.vmdk', 'write 2047M 2M');
  for (const line of ['info --output=json child.vmdk', 'map --output=json child.vmdk'])
    t.deepEqual(JSON.parse(await files.img(line)), JSON.parse(await files.qemu(line)));
  t.is(await files.img('map flat.vmdk'), await files.qemu('map flat.vmdk'));
});

test.serial(
  'a split disk takes a write across its 2 GiB seam, and is checked extent by extent',
  async (t) => {
    const { files, use } = await setUp(t);
    await files.img('create -f vmdk -o subformat=twoGbMaxExtentSparse big.vmdk 5G');
    await use('vmdk', 'big.vmdk', (disk) => disk.write(2 * GIB - KIB, Buffer.alloc(3 * KIB, 7)));
    await t.notThrowsAsync(files.io('big.vmdk', `read -P 7 ${2 * GIB - KIB} 3k`));
    t.regex(await files.img('check big.vmdk'), /^No errors.*\n2\/81920 /);
    truncateSync(files.path('big-s002.vmdk'), statSync(files.path('big-s002.vmdk')).size - 512);
    const { code, stderr } = await files.tryImg('check big.vmdk');
    t.is(code, 2);
    t.regex(stderr, /truncated.*big-s002\.vmdk/);
  },
);

test.serial('a disk of several files can be reopened for writing', async (t) => {
  const { files, engine, read } = await setUp(t);
  await files.qemu('create -f vmdk -o subformat=twoGbMaxExtentSparse s.vmdk 1M');
  await engine.execute('blockdev-add', {
    'node-name': 'text',
    driver: 'file',
    filename: files.path('s.vmdk'),
  });
  const node = { 'node-name': 'split', driver: 'vmdk', file: 'text' };
  await engine.execute('blockdev-add', { ...node, 'read-only': true });
  await engine.execute('blockdev-reopen', { options: [node] });
  const disk = await engine.open('split');
  await disk.write(0, Buffer.from([7]));
  await disk.close();
  for (const name of ['split', 'text']) await engine.execute('blockdev-del', { 'node-name': name });
  t.is((await read('vmdk', 's.vmdk'))[0], 7);
});

test.serial('a missing, short or foreign extent is named', async (t) => {
  const { files, read } = await setUp(t);
  await files.qemu('create -f vmdk -o subformat=monolithicFlat f.vmdk 1M');
  truncateSync(files.path('f-flat.vmdk'), 4096);
  await t.throwsAsync(read('vmdk', 'f.vmdk'), { message: /f-flat\.vmdk is corrupt: it is truncated/ });
  rmSync(files.path('f-flat.vmdk'));
  await t.throwsAsync(read('vmdk', 'f.vmdk'), { message: /names "f-flat\.vmdk" as its extent/ });
  await files.qemu('create -f vmdk -o subformat=twoGbMaxExtentSparse s.vmdk 1M');
  await t.throwsAsync(read('vmdk', 's-s001.vmdk'), { message: /is one extent of a vmdk disk/ });
  await files.qemu('create -f vmdk s-s001.vmdk 2M');
  await t.throwsAsync(read('vmdk', 's.vmdk'), { message: /An extent does not belong to/ });
  files.file('se.vmdk', 'version=1\ncreateType="seSparse"\nRW 8 SESPARSE "s.vmdk"\n');
  await t.throwsAsync(read('vmdk', 'se.vmdk'), { message: /has a SESPARSE extent/ });
});

test.serial('a child notices a write to its parent, but not a mere opening', async (t) => {
  const { files, use, read } = await setUp(t);
  await files.qemu('convert -O vmdk source.raw base.vmdk');
  await files.img('create -f vmdk -b base.vmdk -F vmdk child.vmdk');
  const before = files.read('base.vmdk');
  await use('vmdk', 'base.vmdk', (disk) => disk.read(0, disk.size));
  t.true(files.read('base.vmdk').equals(before));
  t.true((await read('vmdk', 'child.vmdk')).equals(DISK));
  // The read publishes the mapping by which the write could otherwise go straight to the file.
  await use('vmdk', 'base.vmdk', async (disk) => disk.write(0, await disk.read(0, 512)));
  await t.throwsAsync(read('vmdk', 'child.vmdk'), { message: /content ID \w{8}, but .*base\.vmdk has/ });
  rmSync(files.path('base.vmdk'));
  await t.throwsAsync(read('vmdk', 'child.vmdk'), { message: /"base\.vmdk"/ });
});

test.serial('a descriptor from Windows finds its extent and its moved parent', async (t) => {
  const { files, read } = await setUp(t);
  await files.qemu('convert -O vmdk source.raw базовый.vmdk');
  await files.qemu('create -f vmdk -o subformat=twoGbMaxExtentSparse -b базовый.vmdk -F vmdk child.vmdk');
  const text = files
    .read('child.vmdk')
    .toString()
    .replace('version=1', '$&\nencoding="windows-1251"')
    .replace('базовый', 'C:\\Virtual Machines\\\xc1\xe0\xe7\xee\xe2\xfb\xe9')
    .replace('child-s001.vmdk', '.\\CHILD-S001.VMDK')
    .replaceAll('\n', '\r\n');
  files.file('child.vmdk', Buffer.from(text, 'latin1'));
  t.true((await read('vmdk', 'child.vmdk')).equals(DISK));
  files.file('€ é.raw', DISK);
  const flat = '# Disk DescriptorFile\r\ncreateType = "vmfs"\r\nRW 8 ZERO\r\nRW 8 VMFS "€ é.raw"\r\n';
  files.file('ansi.vmdk', Buffer.from(flat.replace('€', '\x80'), 'latin1'));
  t.deepEqual(await read('vmdk', 'ansi.vmdk'), Buffer.concat([Buffer.alloc(4096), DISK], 8192));
  files.file('marked.vmdk', `\ufeff${flat}`);
  t.regex(await files.img('info marked.vmdk'), /format: vmdk\nvirtual size: 8 KiB/);
});

test.serial('a detected descriptor cannot reach outside its folder', async (t) => {
  const { files } = await setUp(t);
  mkdirSync(files.path('inner'));
  files.file('inner/d.vmdk', 'version=1\ncreateType="vmfs"\nRW 8 VMFS "../source.raw"\n');
  t.regex((await files.tryImg('convert inner/d.vmdk out.raw')).stderr, /only detected/);
  await t.notThrowsAsync(files.img('convert -f vmdk inner/d.vmdk out.raw'));
});

test.serial("an ESXi snapshot's sparse extent reads as it does in qemu-img", async (t) => {
  const { files, read } = await setUp(t);
  const header = Buffer.concat([Buffer.from('COWD'), words(1, 3, 16, 1, 4, 1, 39)], 2048);
  const table = Buffer.concat([words(0, 38, 37)], 16 * KIB);
  files.file('delta.vmdk', Buffer.concat([header, sectors(words(5)), table, DISK.subarray(1024, 2048)]));
  files.file(
    'esx.vmdk',
    'version=1\nCID=1\nparentCID=ffffffff\ncreateType="vmfsSparse"\nRW 16 VMFSSPARSE "delta.vmdk"\n',
  );
  await files.qemu('convert esx.vmdk out.raw');
  t.deepEqual(await read('vmdk', 'esx.vmdk'), files.read('out.raw'));
});

test.serial(
  'a stream has its grains in order, is no larger than qemu-img makes it, and takes no writes',
  async (t) => {
    const { files, use } = await setUp(t);
    files.file(
      'source.raw',
      Buffer.concat([Buffer.alloc(4 * MIB, 'long runs').fill(0, 10 * GRAIN, 11 * GRAIN), DISK]),
    );
    await files.img('convert -O vmdk -o subformat=streamOptimized source.raw ours.vmdk');
    await files.qemu('convert -O vmdk -o subformat=streamOptimized source.raw theirs.vmdk');
    const stream = files.read('ours.vmdk');
    const places = [];
    let at = GRAIN;
    for (; stream.readUInt32LE(at + 8) > 0; at += 512 * Math.ceil((12 + stream.readUInt32LE(at + 8)) / 512))
      places.push(stream.readUInt32LE(at));
    t.is(at + 512, stream.length);
    t.deepEqual(
      places,
      places.toSorted((one, other) => one - other),
    );
    t.true(stream.length <= statSync(files.path('theirs.vmdk')).size);
    await t.throwsAsync(
      use('vmdk', 'ours.vmdk', (disk) => disk.write(0, Buffer.alloc(1))),
      { message: /not opened for writing/ },
    );
  },
);

test.serial("VMware's own kind of stream reads, and its loss of an end or a byte is noticed", async (t) => {
  const { files, read } = await setUp(t);
  const stream = vmwareStream(DISK);
  files.file('s.vmdk', stream);
  t.regex(await files.qemu('compare s.vmdk source.raw'), /identical/);
  t.true((await read('vmdk', 's.vmdk')).equals(DISK));
  files.patch('s.vmdk', GRAIN + 5000, [stream[GRAIN + 5000] ^ 1]);
  await t.throwsAsync(read('vmdk', 's.vmdk'), { message: /compressed data for offset 0 is damaged/ });
  files.file('s.vmdk', stream.subarray(0, MIB));
  await t.throwsAsync(read('vmdk', 's.vmdk'), { message: /truncated: the footer/ });
});

function pack(files, name, members, format = 'ustar') {
  files.file('machine.ovf', '<Envelope/>');
  return run('tar', [`--format=${format}`, '-cf', name, 'machine.ovf', ...members], { cwd: files.folder });
}

test.serial('an OVA is detected, and takes writes with a snapshot while staying as it is', async (t) => {
  const files = imageFolder(t);
  files.file('disk1.vmdk', vmwareStream(DISK));
  await pack(files, 'machine.ova', ['disk1.vmdk']);
  const before = files.read('machine.ova');
  const mountpoint = files.file('mounted.raw');
  const engine = await startEngine(t, {
    exports: [{ type: 'fuse', id: 'm', image: files.path('machine.ova'), mountpoint, snapshot: true }],
  });
  files.patch('mounted.raw', 2000, 'changed');
  t.true(files.read('mounted.raw').equals(Buffer.from(DISK).fill('changed', 2000, 2007)));
  await engine.close();
  t.true(files.read('machine.ova').equals(before));
  t.regex(await files.img('info machine.ova'), /format: ova\n.*3147264 bytes[^]*disk: disk1\.vmdk/);
});

test.serial("an OVA's other disks are chosen by name, in every dialect of tar", async (t) => {
  const { files, engine, read } = await setUp(t);
  const name = `${'long'.repeat(30)}.vmdk`;
  files.file('first.vmdk', vmwareStream(DISK.subarray(0, 4096)));
  await files.qemu(`convert -O vmdk source.raw ${name}`);
  for (const format of ['gnu', 'pax']) {
    await pack(files, 'two.ova', ['first.vmdk', name], format);
    t.true((await read('ova', 'two.ova', { disk: name })).equals(DISK));
  }
  t.is((await read('ova', 'two.ova')).length, 4096);
  t.regex(engine.logged.join(), /has several disks/);
  await t.throwsAsync(read('ova', 'two.ova', { disk: 'x' }), {
    message: /no disk "x". It holds "machine.ovf"/,
  });
  truncateSync(files.path('two.ova'), MIB);
  await t.throwsAsync(read('ova', 'two.ova', { disk: name }), {
    message: /truncated, and ends inside "long/,
  });
});

test.serial('a gzipped disk is named as such, alone and in an OVA', async (t) => {
  const { files, use, read } = await setUp(t);
  files.file('disk.vmdk.gz', gzipSync(vmwareStream(DISK)));
  await pack(files, 'machine.ova', ['disk.vmdk.gz']);
  const message = /disk\.vmdk\.gz.* is compressed with gzip/;
  t.regex((await files.tryImg('info disk.vmdk.gz')).stderr, message);
  await t.throwsAsync(use('vmdk', 'disk.vmdk.gz', nothing), { message });
  await t.throwsAsync(read('ova', 'machine.ova'), { message });
});

test.serial('damage to a header, a descriptor, a table or an archive gives an error or data', async (t) => {
  const files = imageFolder(t);
  const small = DISK.subarray(0, 2 * GRAIN);
  files.file('small.raw', small);
  await files.qemu('convert -O vmdk small.raw sparse.vmdk');
  await files.qemu('convert -O vmdk -o subformat=monolithicFlat small.raw flat.vmdk');
  const stream = vmwareStream(small);
  const tail = (fromEnd, length) => [stream.length - fromEnd * 512, length];
  await assertSurvivesDamage(
    t,
    'vmdk',
    [
      {
        bytes: files.read('sparse.vmdk'),
        regions: [[0, 80], [512, 170], ...[21, 22, 26, 27].map((sector) => [sector * 512, 8])],
      },
      { bytes: files.read('flat.vmdk'), regions: [[0, 170]], children: { 'extents.0': small } },
      { bytes: stream, regions: [[0, 80], [GRAIN, 32], tail(2, 80), tail(4, 4), tail(9, 8)] },
    ],
    { runs: 400 },
  );
  files.file('disk.vmdk', stream);
  await pack(files, 'machine.ova', ['disk.vmdk']);
  const reseal = (bytes) => {
    const sum = bytes
      .fill(' ', 1172, 1180)
      .subarray(1024, 1536)
      .reduce((total, byte) => total + byte, 0);
    bytes.write(sum.toString(8), 1172);
  };
  await assertSurvivesDamage(
    t,
    'ova',
    [
      {
        bytes: files.read('machine.ova'),
        regions: [
          [0, 264],
          [1148, 12],
          [1180, 1],
          [1536, 80],
        ],
        reseal,
      },
    ],
    { runs: 100 },
  );
});
