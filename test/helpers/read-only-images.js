// No packaged tool writes these formats, so the tests do, and qemu-img vouches for the result.
import { execFileSync } from 'node:child_process';
import { deflateSync } from 'node:zlib';

const SECTOR = 512;

function struct(length, fields, order = 'BE') {
  const bytes = Buffer.alloc(length);
  for (const [offset, value] of Object.entries(fields)) {
    if (typeof value === 'string') bytes.write(value, Number(offset));
    else if (typeof value === 'bigint') bytes[`writeBigUInt64${order}`](value, Number(offset));
    else bytes[`writeUInt32${order}`](value, Number(offset));
  }
  return bytes;
}

function cut(bytes, length) {
  return Array.from({ length: bytes.length / length }, (_, index) =>
    bytes.subarray(index * length, (index + 1) * length),
  );
}

const isZero = (bytes) => bytes.every((byte) => byte === 0);

export function makeCloop(disk, blockBytes) {
  const blocks = cut(disk, blockBytes).map((block) => deflateSync(block));
  const preamble = '#!/bin/sh\n#V2.0 Format\nmodprobe cloop file=$0 && mount -r -t iso9660 /dev/cloop $1\n';
  let offset = 136 + 8 * (blocks.length + 1);
  const table = [Buffer.alloc(0), ...blocks].map(({ length }) =>
    struct(8, { 0: BigInt((offset += length)) }),
  );
  const bytes = Buffer.concat([
    struct(136, { 0: preamble, 128: blockBytes, 132: blocks.length }),
    ...table,
    ...blocks,
  ]);
  return {
    bytes,
    regions: [
      [128, 8],
      [136, 8 * table.length],
      [136, bytes.length - 136],
    ],
  };
}

/** Extents lie in reverse order, and a sector that is missing from its bitmap holds rubbish. */
export function makeBochs(disk, extentBytes, version) {
  const extents = cut(disk, extentBytes);
  const stored = extents.filter((extent) => !isZero(extent)).reverse();
  const catalog = Buffer.alloc(SECTOR, 0xff);
  extents.forEach((extent, index) => catalog.writeInt32LE(stored.indexOf(extent), 4 * index));
  const bodies = stored.flatMap((extent) => {
    const bitmap = Buffer.alloc(SECTOR);
    const sectors = cut(extent, SECTOR).map((sector, index) => {
      if (isZero(sector)) return Buffer.alloc(SECTOR, 'rubbish');
      bitmap[index >> 3] |= 1 << (index & 7);
      return sector;
    });
    return [bitmap, ...sectors];
  });
  const names = { 0: 'Bochs Virtual HD Image', 32: 'Redolog', 48: 'Growing', 64: version << 16 };
  const sizes = {
    68: SECTOR,
    72: SECTOR / 4,
    76: extentBytes / SECTOR / 8,
    80: extentBytes,
    [80 + 4 * version]: BigInt(disk.length),
  };
  const bytes = Buffer.concat([struct(SECTOR, { ...names, ...sizes }, 'LE'), catalog, ...bodies]);
  return {
    bytes,
    regions: [
      [64, 32],
      [SECTOR, 4 * extents.length],
      [2 * SECTOR, 16],
    ],
  };
}

const DMG_CODECS = {
  raw: [1, (bytes) => bytes],
  zlib: [0x80000005, deflateSync],
  bzip2: [0x80000006, (input) => execFileSync('bzip2', { input })],
  lzfse: [0x80000007, (bytes) => bytes],
};

/** Chunks of several sizes take turns at `codecs`, in two partitions. */
export function makeDmg(disk, codecs, { hasXml = true } = {}) {
  const data = [];
  let dataBytes = 0;
  const lists = cut(disk, disk.length / 2).map((part, index) => {
    const entries = [];
    for (let at = 0; at < part.length;) {
      const plain = part.subarray(at, at + [3, 130, 41][entries.length % 3] * SECTOR);
      const [type, encode] = isZero(plain)
        ? [2, () => Buffer.alloc(0)]
        : DMG_CODECS[codecs[data.length % codecs.length]];
      const { length } = data[data.push(encode(plain)) - 1];
      entries.push(
        struct(40, {
          0: type,
          8: BigInt(at / SECTOR),
          16: BigInt(plain.length / SECTOR),
          24: BigInt(dataBytes),
          32: BigInt(length),
        }),
      );
      at += plain.length;
      dataBytes += length;
    }
    const sectors = BigInt(part.length / SECTOR);
    const header = struct(204, {
      0: 'mish',
      4: 1,
      8: BigInt(index) * sectors,
      16: sectors,
      200: entries.length + 1,
    });
    return Buffer.concat([header, ...entries, struct(40, { 0: 0xffffffff, 8: sectors })]);
  });
  const metadata = hasXml ? propertyList(lists) : resourceFork(lists);
  const field = hasXml ? 216 : 40;
  const place = { [field]: BigInt(dataBytes), [field + 8]: BigInt(metadata.length) };
  const trailer = struct(SECTOR, {
    0: 'koly',
    4: 4,
    8: SECTOR,
    32: BigInt(dataBytes),
    ...place,
    492: BigInt(disk.length / SECTOR),
  });
  const bytes = Buffer.concat([...data, metadata, trailer]);
  const end = bytes.length - SECTOR;
  return {
    bytes,
    regions: [
      [0, dataBytes],
      [dataBytes, metadata.length],
      [end + 24, 40],
      [end + 216, 16],
      [end + 492, 8],
    ],
  };
}

function propertyList(lists) {
  const items = lists.map(
    (list) =>
      `<dict><key>Data</key><data>\n${list.toString('base64').replace(/.{1,52}/g, '\t$&\n')}</data></dict>`,
  );
  return Buffer.from(
    `<plist><dict><key>resource-fork</key><dict><key>blkx</key><array>${items.join('')}</array></dict></dict></plist>`,
  );
}

function resourceFork(lists) {
  const body = Buffer.concat(lists.flatMap((list) => [struct(4, { 0: list.length }), list]));
  return Buffer.concat([struct(256, { 0: 256, 4: 256 + body.length, 8: body.length }), body]);
}
