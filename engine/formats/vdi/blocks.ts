import { randomUUID } from 'node:crypto';
import { ABSENT, ZERO } from '../../block/appended/layout.js';
import type { AppendedSpec } from '../../block/appended/spec.js';
import type { ImageFile } from '../../block/image-file.js';
import { Kind } from '../../block/mapped/format.js';
import { encodeGuid } from '../guid.js';
import { Entry, ENTRY_BYTES, Field, type Header, writeAllocatedCount } from './header.js';

export function specOf(file: ImageFile, header: Header): AppendedSpec {
  const { size, blockBytes, extraBytes, slotBytes, dataOffset } = header;
  const slotsBefore = (offset: number): number => Math.max(0, Math.ceil((offset - dataOffset) / slotBytes));
  return {
    size,
    blockBytes,
    isOverlay: header.parent !== undefined,
    regions: [{ name: 'the header', offset: 0, length: Field.end }],
    table: {
      root: header.tableOffset,
      entryBytes: ENTRY_BYTES,
      entryCount: header.blockCount,
      decode(bytes, at) {
        const slot = bytes.readUInt32LE(at);
        if (slot >= Entry.zero) return slot === Entry.zero ? ZERO : ABSENT;
        return { kind: Kind.data, hostOffset: dataOffset + slot * slotBytes + extraBytes };
      },
    },
    append: {
      encode: (bytes, at, hostOffset) => bytes.writeUInt32LE(slotsBefore(hostOffset - extraBytes), at),
      encodeZero: (bytes, at) => bytes.writeUInt32LE(Entry.zero, at),
      align: (offset) => dataOffset + slotsBefore(offset) * slotBytes,
      limitBytes: Math.min(Number.MAX_SAFE_INTEGER, dataOffset + Entry.zero * slotBytes),
      ...(extraBytes > 0 && { blockPrefix: new Uint8Array(extraBytes) }),
      begin: () => file.write(Field.modificationUuid, encodeGuid(randomUUID())),
      // Other programs put their next block where this count says, so it must never lag behind the table.
      beforeTables: (usedBytes) => writeAllocatedCount(file, slotsBefore(usedBytes)),
    },
  };
}
