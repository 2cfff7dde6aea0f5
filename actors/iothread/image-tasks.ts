import { EngineError } from '../../config/errors.js';
import type { DriverName } from '../../config/schemas/blockdev.js';
import type { Extent } from '../../engine/block/driver.js';
import { loadDriver } from '../../engine/block/drivers.js';
import { type ImageFile, imageFileOf } from '../../engine/block/image-file.js';
import type {
  CheckReport,
  ImageDescription,
  ImageLink,
  RepairMode,
} from '../../engine/block/image-format.js';
import type { NodeTable } from '../../engine/block/node-table.js';
import {
  type CreateOptions,
  type FormatName,
  loadCreatingTools,
  loadFormatTools,
} from '../../engine/formats/catalog.js';
import { identify, readProbe } from '../../engine/formats/detect.js';
import type { CopyOptions } from '../../engine/jobs/copy.js';
import { EarlyFlusher } from '../../engine/jobs/early-flusher.js';
import type { Thread } from '../../engine/thread.js';

const EXTENTS_PER_CALL = 1024;

/** Shared cells through which the supervisor follows and stops a copy. */
export interface CopyControl {
  doneBytes: Float64Array;
  stop: Int32Array;
}

/** Work on whole images that an IOThread does for the supervisor. A `fileId` is the node that holds an image. */
export class ImageTasks {
  constructor(
    private readonly thread: Thread,
    private readonly nodes: NodeTable,
  ) {}

  async detect(fileId: number): Promise<string> {
    return identify(await readProbe(this.file(fileId)));
  }

  async links(driver: DriverName, fileId: number): Promise<ImageLink[]> {
    return (await (await loadDriver(driver)).links?.(this.file(fileId))) ?? [];
  }

  async describe(driver: DriverName, fileId: number): Promise<ImageDescription & { 'actual-size': number }> {
    const file = this.file(fileId);
    const description = await (await loadDriver(driver)).describe?.(file);
    const allocatedBytes = await this.nodes.get(fileId).allocatedBytes();
    return { 'virtual-size': file.size, 'dirty-flag': false, ...description, 'actual-size': allocatedBytes };
  }

  /** Undefined if the format has nothing to check. */
  async check(
    format: FormatName,
    fileId: number,
    repair?: RepairMode,
    otherIds: Record<string, number> = {},
  ): Promise<CheckReport | undefined> {
    const others = Object.entries(otherIds).map(([role, id]) => [role, this.file(id)] as const);
    return (await loadFormatTools(format)).check?.(this.file(fileId), repair, Object.fromEntries(others));
  }

  async create(
    format: FormatName,
    idsByRole: Record<string, number>,
    options: CreateOptions[FormatName],
  ): Promise<void> {
    const nodes = Object.entries(idsByRole).map(([role, id]) => [role, this.nodes.get(id)] as const);
    const { aio, port } = this.thread;
    await (await loadCreatingTools(format)).create(Object.fromEntries(nodes), options, aio.buffers, port);
  }

  /** The first extents of a range. */
  async extents(nodeId: number, start: number, end: number): Promise<Extent[]> {
    const extents: Extent[] = [];
    for (let offset = start; offset < end && extents.length < EXTENTS_PER_CALL;) {
      const extent = await this.nodes.get(nodeId).blockStatus(offset, end - offset);
      extents.push(extent);
      offset += extent.length;
    }
    return extents;
  }

  /** Copies between nodes that nothing else uses, and flushes. The target's clusters override `unitBytes`. */
  async copy(
    sourceId: number,
    targetId: number,
    options: Omit<CopyOptions, 'onProgress'>,
    control: CopyControl,
  ): Promise<void> {
    const { copyRange } = await import('../../engine/jobs/copy.js');
    const [source, target] = [this.nodes.get(sourceId), this.nodes.get(targetId)];
    const flusher = new EarlyFlusher(() => target.flush());
    const onProgress = async (bytes: number): Promise<void> => {
      control.doneBytes[0]! += bytes;
      if (Atomics.load(control.stop, 0) !== 0) throw new EngineError('ECANCELED', 'The copy was stopped.');
      await flusher.note(bytes);
    };
    const unitBytes = target.driver.clusterSizeBytes ?? options.unitBytes;
    const compress = options.compress || target.driver.needsCompressedWrites === true;
    await copyRange(source, target, { ...options, unitBytes, compress, onProgress }, this.thread.aio.buffers);
    await target.flush();
  }

  private file(id: number): ImageFile {
    return imageFileOf(this.nodes.get(id), this.thread.aio.buffers);
  }
}
