import type { DriverContext, DriverDefinition } from '../driver.js';
import { imageFileOf } from '../image-file.js';
import { MappedDriver, type MappedShared } from '../mapped/driver.js';
import { Kind, type MappedFormat, type MappedLayout } from '../mapped/format.js';
import { openMappedImage } from '../mapped/home.js';
import { BlockLayout } from './layout.js';
import type { AppendedSpec } from './spec.js';
import { Survey } from './survey.js';
import { BlockTables } from './tables.js';
import { type AppendedFile, AppendingWriter } from './writer.js';

export const PUBLISHED_BYTES = 16 * 1024 * 1024;

/** Before writing, it checks every table: a dangling or shared pointer would let one write destroy other data. */
export async function openAppendedFormat(target: AppendedFile, spec: AppendedSpec): Promise<MappedFormat> {
  const { node, buffers } = target;
  const layout = await BlockLayout.read(imageFileOf(node, buffers), spec);
  const tables = new BlockTables(layout, node, buffers);
  const writer =
    spec.append &&
    new AppendingWriter(target, tables, spec.append, (await Survey.of(layout, false)).usedBytes);
  if (writer !== undefined) {
    tables.dataKind = Kind.writableData;
    tables.writeBack = writer.flush;
  }
  return {
    map: (offset, length) => tables.map(offset, length),
    peek: (offset, length) => tables.peek(offset, length),
    ...(writer && { writer }),
    async close() {
      try {
        await writer?.close();
      } finally {
        tables.cache.close();
      }
    },
  };
}

export function isWritable({ settings, children }: DriverContext<unknown>): boolean {
  return !settings.readOnly && !children.file!.readOnly;
}

/** The `open` of a format that lives in its `file` child alone. `spec.append` is dropped on a read-only node. */
export function openAppendedImage(
  context: DriverContext<unknown>,
  spec: AppendedSpec,
  layout: Partial<MappedLayout> = {},
): Promise<{ driver: MappedDriver; shared: MappedShared }> {
  const { thread, children } = context;
  const append = isWritable(context) ? spec.append : undefined;
  const isOverlay = spec.isOverlay === true || children.backing !== undefined;
  return openMappedImage(context, {
    size: spec.size,
    publishedBytes: PUBLISHED_BYTES,
    layout: { granuleBytes: spec.blockBytes, clusterBytes: spec.blockBytes, dataRole: 'file', ...layout },
    openFormat: (host) =>
      openAppendedFormat(
        { node: children.file!, buffers: thread.aio.buffers, host },
        { ...spec, append, isOverlay },
      ),
  });
}

/** The parts of a `DriverDefinition` that mapped formats have in common. */
export const mappedDefinition: Pick<DriverDefinition<unknown, MappedShared>, 'childAccess' | 'attach'> = {
  childAccess: (role, _access, settings) => ({
    read: true,
    write: role !== 'backing' && !settings.readOnly,
    exclusive: true,
  }),
  attach: (context, shared) => new MappedDriver(context, shared),
};
