// A folder shown as a read-only FAT disk.
import { constants, open } from 'node:fs/promises';
import { EngineError } from '../../../config/errors.js';
import type { OptionsOf } from '../../../config/schemas/blockdev.js';
import type { IoBuffer } from '../../aio/buffer.js';
import type { Driver, DriverDefinition, Extent } from '../../block/driver.js';
import { createSize, type SharedSize } from '../../block/size.js';
import { firstIndexWhere } from '../../search.js';
import { SECTOR_BYTES } from '../header-fields.js';
import { candidates } from './geometry.js';
import { scanFolder, versionOf } from './scan.js';
import { buildVolume, fatBytesAt, type Segment, type Volume } from './volume.js';

class FolderDriver implements Driver {
  readonly size: SharedSize;

  constructor(private readonly volume: Volume) {
    this.size = createSize(volume.geometry.diskSectors * SECTOR_BYTES);
  }

  async read(offset: number, buffer: IoBuffer): Promise<void> {
    for (let done = 0; done < buffer.length;) {
      const { segment, length } = this.runAt(offset + done, buffer.length - done);
      const piece = buffer.slice(done, length);
      const skip = offset + done - (segment?.start ?? 0);
      if (segment === undefined) piece.zero();
      else if (segment.source === 'file') await readUnchanged(segment, skip, piece);
      else if (segment.source === 'fat') piece.copyFrom(fatBytesAt(this.volume, skip, length));
      else piece.copyFrom(new Uint8Array(this.volume.memory, segment.at + skip, length));
      done += length;
    }
  }

  blockStatus(offset: number, length: number): Promise<Extent> {
    const { geometry, lastClusters } = this.volume;
    const usedBytes = geometry.dataOffset + ((lastClusters.at(-1) ?? 1) - 1) * geometry.clusterBytes;
    const data = offset < usedBytes;
    return Promise.resolve({
      length: data ? Math.min(length, usedBytes - offset) : length,
      data,
      zero: !data,
    });
  }

  private runAt(offset: number, length: number): { segment: Segment | undefined; length: number } {
    const { segments } = this.volume;
    const next = segments[firstIndexWhere(segments.length, (index) => segments[index]!.end > offset)];
    if (next !== undefined && next.start <= offset)
      return { segment: next, length: Math.min(length, next.end - offset) };
    return { segment: undefined, length: Math.min(length, (next?.start ?? Infinity) - offset) };
  }
}

/** The directory entries describe the file as it was, so other bytes would be a mix that never existed. */
async function readUnchanged(
  { path, version }: { path: string; version: string },
  offset: number,
  buffer: IoBuffer,
): Promise<void> {
  let isUnchanged;
  try {
    // Without O_NONBLOCK, a pipe that took the file's place would hang the open.
    const handle = await open(path, constants.O_RDONLY | constants.O_NONBLOCK);
    try {
      const { bytesRead } = await handle.read(buffer.bytes(), 0, buffer.length, offset);
      isUnchanged = bytesRead === buffer.length && versionOf(await handle.stat()) === version;
    } finally {
      await handle.close();
    }
  } catch (error) {
    throw new EngineError('EIO', EngineError.from(error, `Cannot read ${path}`).message, { cause: error });
  }
  if (!isUnchanged)
    throw new EngineError('EIO', `${path} has changed since its folder was opened. Open the folder again.`);
}

export const vvfat: DriverDefinition<OptionsOf<'vvfat'>, Volume> = {
  async open({ options: { dir, 'fat-type': fatType, floppy = false, label = 'QEMU VVFAT', rw } }) {
    if (rw === true)
      throw new EngineError(
        'ENOTSUP',
        'vvfat does not support rw=on. Send writes to a temporary overlay with --snapshot.',
      );
    if (floppy && fatType === 32) throw new EngineError('EINVAL', 'A floppy is too small for fat-type=32.');
    const volume = buildVolume(await scanFolder(dir), candidates(fatType, floppy), label);
    return { driver: new FolderDriver(volume), shared: volume };
  },
  attach: (_context, volume) => new FolderDriver(volume),
};
