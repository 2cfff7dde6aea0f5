// Lays the extents of a disk end to end, as one format.
import { EngineError } from '../../../config/errors.js';
import { concurrently } from '../../concurrency.js';
import { type FormatWriter, Kind, type MappedFormat, type Mapping } from '../../block/mapped/format.js';
import { hasPlace } from '../../block/mapped/published.js';
import type { BlockNode } from '../../block/node.js';
import { firstIndexWhere } from '../../search.js';

const PARALLEL_FLUSHES = 16;

export interface OpenExtent {
  start: number;
  /** For a sparse extent, the end of its last grain. */
  end: number;
  /** The host offset of its file's first byte. */
  hostBase: number;
  format: MappedFormat;
}

function linear(place: (offset: number, length: number) => Mapping): MappedFormat {
  return {
    peek: place,
    map: (offset, length) => Promise.resolve(place(offset, length)),
    close: () => Promise.resolve(),
  };
}

export const ZERO_EXTENT = linear((_offset, length) => ({ kind: Kind.zero, length, hostOffset: 0 }));

export function flatExtent(node: BlockNode, start: number, writable: boolean): MappedFormat {
  const kind = writable ? Kind.writableData : Kind.data;
  const format = linear((offset, length) => ({ kind, length, hostOffset: start + offset }));
  if (!writable) return format;
  const writer: FormatWriter = {
    allocate: () => Promise.reject(new Error('All of a flat extent is allocated')),
    canClear: () => true,
    async clear(offset, length, mode) {
      if (mode === 'discard') await node.discard(start + offset, length);
      else await node.writeZeroes(start + offset, length, { mayUnmap: mode === 'unmap' });
      return length;
    },
    flush: () => node.flush(),
  };
  return { ...format, writer };
}

export class JoinedExtents implements MappedFormat {
  writer?: FormatWriter;

  /** In order, and none of them empty. */
  readonly extents: OpenExtent[] = [];

  async map(offset: number, length: number): Promise<Mapping> {
    const { start, end, hostBase, format } = this.find(offset)!;
    return moved(await format.map(offset - start, Math.min(length, end - offset)), hostBase);
  }

  peek(offset: number, length: number): Mapping | undefined {
    const extent = this.find(offset);
    const mapping = extent?.format.peek(offset - extent.start, Math.min(length, extent.end - offset));
    return mapping && moved(mapping, extent!.hostBase);
  }

  close(): Promise<void> {
    return concurrently(Infinity, async (add) => {
      await Promise.all(this.extents.map(({ format }) => add(format.close())));
    });
  }

  /** Every extent has a writer. `streamName` is given for a disk that takes only compressed grains. */
  allowWrites(begin: () => Promise<void>, streamName: string | undefined): void {
    const writers = this.extents.map(({ format }) => format.writer!);
    this.writer = {
      begin,
      allocate: async (offset, length) => {
        if (streamName !== undefined) throw streamError(streamName);
        const { start, end, hostBase, format } = this.find(offset)!;
        const room = await format.writer!.allocate(offset - start, Math.min(length, end - offset));
        return {
          ...room,
          start: start + room.start,
          end: start + room.end,
          hostOffset: hostBase + room.hostOffset,
        };
      },
      canClear: (mode) => writers.every((writer) => writer.canClear(mode)),
      clear: (offset, length, mode) => {
        const extent = this.find(offset);
        if (extent === undefined) return Promise.resolve(length);
        return extent.format.writer!.clear(
          offset - extent.start,
          Math.min(length, extent.end - offset),
          mode,
        );
      },
      storeCompressed: streamName === undefined ? undefined : writers[0]?.storeCompressed,
      flush: () =>
        concurrently(PARALLEL_FLUSHES, async (add) => {
          for (const writer of writers) await add(writer.flush());
        }),
    };
  }

  private find(offset: number): OpenExtent | undefined {
    const { extents } = this;
    return extents[firstIndexWhere(extents.length, (index) => extents[index]!.end > offset)];
  }
}

function moved(mapping: Mapping, hostBase: number): Mapping {
  if (hasPlace(mapping.kind) || mapping.kind === Kind.compressed) mapping.hostOffset += hostBase;
  return mapping;
}

function streamError(name: string): EngineError {
  const advice = 'Fill it with "engine img convert", or send writes to a temporary overlay with --snapshot.';
  return new EngineError('EROFS', `${name} is streamOptimized, and takes only compressed writes. ${advice}`);
}
