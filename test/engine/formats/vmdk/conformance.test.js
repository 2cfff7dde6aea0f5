import { IMAGE, testConformance } from '../../../helpers/format-conformance.js';
import { sampleDisk } from '../../../helpers/disks.js';
import { MIB } from '../../../helpers/scratch.js';

const size = 3 * MIB + 1536;

async function child(files, options) {
  files.file('base.raw', sampleDisk(2 * MIB));
  await files.qemu('convert -O vmdk base.raw base.vmdk');
  await files.img(`create -f vmdk -o ${options} -b base.vmdk -F vmdk ${IMAGE} ${size}`);
}

/** A split disk in miniature, so that requests cross from one extent into the next. */
async function split(files, lines) {
  for (const name of ['a', 'b'])
    await files.qemu(`create -f vmdk -o subformat=twoGbMaxExtentSparse ${name}.vmdk 1M`);
  for (const name of ['c', 'd']) files.file(`${name}.raw`, sampleDisk(2 * MIB));
  const head =
    '# Disk DescriptorFile\nversion=1\nCID=1234abcd\nparentCID=ffffffff\ncreateType="twoGbMaxExtentSparse"';
  files.file(IMAGE, [head, ...lines, ''].join('\n'));
}

const mixed = ['RW 2048 SPARSE "a-s001.vmdk"', 'RW 1024 FLAT "c.raw" 7', 'RW 2048 SPARSE "b-s001.vmdk"'];
const uneven = ['RW 2001 FLAT "c.raw" 3', 'RW 3003 FLAT "d.raw" 0'];

testConformance(
  [
    { variant: 'monolithicSparse', size, kill: true, powerCuts: true },
    { variant: 'monolithicFlat', creation: 'subformat=monolithicFlat', size },
    {
      variant: 'child',
      makers: {
        'with zeroed grains': (files) => child(files, 'zeroed_grain=on'),
        split: (files) => child(files, 'subformat=twoGbMaxExtentSparse'),
      },
    },
    {
      variant: 'several extents',
      makers: {
        mixed: (files) => split(files, mixed),
        'flat, of odd lengths': (files) => split(files, uneven),
      },
    },
  ].map((row) => ({ driver: 'vmdk', ...row })),
);
