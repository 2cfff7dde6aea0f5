// The first version of qcow: two levels of tables, and clusters that may be compressed.
import type { OptionsOf } from '../../config/schemas/blockdev.js';
import { dataAt } from '../block/appended/layout.js';
import { mappedDefinition, openAppendedImage } from '../block/appended/open.js';
import type { AppendedSpec } from '../block/appended/spec.js';
import { checkAppended } from '../block/appended/survey.js';
import type { DriverDefinition } from '../block/driver.js';
import {
  CorruptImageError,
  type ImageFile,
  imageFileOf,
  readU64BE,
  writeU64BE,
} from '../block/image-file.js';
import type { MappedShared } from '../block/mapped/driver.js';
import { Kind } from '../block/mapped/format.js';
import { alignDown, alignUp } from '../block/offsets.js';
import { checkEncryptOption, legacyKey } from '../crypto/passphrase.js';
import { writeBlankFile } from './blank-file.js';
import type { FormatTools } from './catalog.js';
import {
  backingNameRule,
  readBackingName,
  readSignedHeader,
  requireRules,
  SECTOR_BYTES,
  TWO_TO_32,
} from './header-fields.js';

const MAGIC = 'QFI\xfb\0\0\0\x01';
const HEADER_BYTES = 48;
const Field = {
  backingOffset: 8,
  backingLength: 16,
  size: 24,
  clusterBits: 32,
  tableBits: 33,
  encryption: 36,
  l1Offset: 40,
} as const;
const AES = 1;
const ENTRY_BYTES = 8;
/** In an entry's upper word. Below it come the stored length, in as many bits as a cluster has, and the offset. */
const COMPRESSED = 2 ** 31;
/** Keeps the L1 table within 32 MiB. */
const MAX_NEW_BYTES = 2 ** 43;

interface Header {
  size: number;
  clusterBytes: number;
  tableEntries: number;
  l1Offset: number;
  encrypted: boolean;
  backingOffset: number;
  backingLength: number;
  backingName: string | undefined;
}

export interface QcowCreateOptions {
  size: number;
  backingName?: string;
  /** The format has no room for it. */
  backingFormat?: string;
}

async function readHeader(file: ImageFile): Promise<Header> {
  const bytes = await readSignedHeader(file, 'qcow (version 1)', HEADER_BYTES, [MAGIC]);
  const [clusterBits, tableBits] = [bytes[Field.clusterBits]!, bytes[Field.tableBits]!];
  if (clusterBits < 9 || clusterBits > 16)
    throw new CorruptImageError(file, 'its cluster size is not between 512 and 64k');
  if (tableBits < 6 || tableBits > 13)
    throw new CorruptImageError(file, 'the size of its L2 tables is not between 512 and 64k');
  const encryption = bytes.readUInt32BE(Field.encryption);
  if (encryption > AES) throw new CorruptImageError(file, `its encryption method, ${encryption}, is unknown`);
  const backingOffset = readU64BE(bytes, Field.backingOffset);
  const backingLength = backingOffset === 0 ? 0 : bytes.readUInt32BE(Field.backingLength);
  return {
    size: alignDown(readU64BE(bytes, Field.size), SECTOR_BYTES),
    clusterBytes: 2 ** clusterBits,
    tableEntries: 2 ** tableBits,
    l1Offset: readU64BE(bytes, Field.l1Offset),
    encrypted: encryption === AES,
    backingOffset,
    backingLength,
    backingName: await readBackingName(file, backingOffset, backingLength),
  };
}

function specOf(header: Header): AppendedSpec {
  const { size, clusterBytes, tableEntries, backingOffset, backingLength } = header;
  const lengthUnit = COMPRESSED / clusterBytes;
  const tableCount = Math.ceil(size / clusterBytes / tableEntries);
  return {
    size,
    blockBytes: clusterBytes,
    isOverlay: header.backingName !== undefined,
    regions: [
      { name: 'the header', offset: 0, length: HEADER_BYTES },
      ...(backingLength > 0
        ? [{ name: 'the name of the backing file', offset: backingOffset, length: backingLength }]
        : []),
    ],
    table: {
      entryBytes: ENTRY_BYTES,
      entryCount: tableEntries,
      root: {
        offsets: [header.l1Offset],
        entryCount: tableCount,
        entryBytes: ENTRY_BYTES,
        decode: readU64BE,
        encode: writeU64BE,
      },
      decode(slice, at) {
        const upper = slice.readUInt32BE(at);
        if (upper < COMPRESSED) return dataAt(readU64BE(slice, at));
        const hostOffset = (upper % lengthUnit) * TWO_TO_32 + slice.readUInt32BE(at + 4);
        return {
          kind: Kind.compressed,
          hostOffset,
          storedBytes: Math.floor((upper - COMPRESSED) / lengthUnit),
        };
      },
    },
    append: {
      encode: writeU64BE,
      align: (offset) => alignUp(offset, clusterBytes),
      limitBytes: lengthUnit * TWO_TO_32 - 1,
      compressed: {
        alignmentBytes: 1,
        encode(slice, at, hostOffset, storedBytes) {
          writeU64BE(slice, at, hostOffset);
          slice.writeUInt32BE(slice.readUInt32BE(at) + COMPRESSED + storedBytes * lengthUnit, at);
        },
      },
    },
  };
}

export const qcow: DriverDefinition<OptionsOf<'qcow'>, MappedShared> = {
  ...mappedDefinition,
  childRoles: ['file', 'backing'],
  objectRoles: { 'encrypt.key-secret': ['secret'] },
  async links(file) {
    const { backingName: name } = await readHeader(file);
    return name === undefined ? [] : [{ role: 'backing', name, holds: 'image' }];
  },
  async describe(file) {
    const { size, clusterBytes, encrypted, backingName } = await readHeader(file);
    return {
      'virtual-size': size,
      'cluster-size': clusterBytes,
      ...(encrypted && { encrypted }),
      ...(backingName && { 'backing-filename': backingName }),
    };
  },
  async open(context) {
    const file = imageFileOf(context.children.file!, context.thread.aio.buffers);
    const header = await readHeader(file);
    checkEncryptOption(file.name, header.encrypted ? 'aes' : 'none', context.options.encrypt);
    const encryption = header.encrypted
      ? ({ key: legacyKey(context), ivOffsets: 'guest' } as const)
      : undefined;
    return openAppendedImage(context, specOf(header), { codec: 'deflate', encryption });
  },
};

function validate({ size, backingName }: QcowCreateOptions): void {
  requireRules([
    [size > 0 && size <= MAX_NEW_BYTES, 'A qcow image holds from 512 bytes to 8T.'],
    backingNameRule(backingName),
  ]);
}

export const qcowTools: FormatTools<QcowCreateOptions> = {
  validate,
  create({ file }, options, buffers) {
    validate(options);
    const name = Buffer.from(options.backingName ?? '');
    // As in QEMU, an overlay has clusters of one sector, so that a write copies nothing from beneath.
    const [clusterBits, tableBits] = name.length > 0 ? [9, 12] : [12, 9];
    const l1Offset = alignUp(HEADER_BYTES + name.length, ENTRY_BYTES);
    const head = Buffer.concat([Buffer.alloc(HEADER_BYTES), name]);
    head.write(MAGIC, 'latin1');
    writeU64BE(head, Field.backingOffset, name.length > 0 ? HEADER_BYTES : 0);
    head.writeUInt32BE(name.length, Field.backingLength);
    writeU64BE(head, Field.size, options.size);
    head[Field.clusterBits] = clusterBits;
    head[Field.tableBits] = tableBits;
    writeU64BE(head, Field.l1Offset, l1Offset);
    const l1Bytes = Math.ceil(options.size / 2 ** (clusterBits + tableBits)) * ENTRY_BYTES;
    return writeBlankFile(file!, head, alignUp(l1Offset + l1Bytes, SECTOR_BYTES), buffers);
  },
  check: async (file, repair) => checkAppended(file, specOf(await readHeader(file)), repair),
};
