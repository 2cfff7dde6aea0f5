import type { BufferPool } from '../../aio/buffer-pool.js';
import type { Logger } from '../../../config/logger.js';
import { CorruptImageError, type ImageFile, imageFileOf } from '../../block/image-file.js';
import type { FormatHost } from '../../block/mapped/format.js';
import type { BlockNode } from '../../block/node.js';
import type { Thread } from '../../thread.js';
import type { Geometry } from './geometry.js';
import { geometryOf, type Header, Incompatible, writeHeaderFields } from './header.js';

/** What all parts of an open qcow2 image share. */
export class OpenImage {
  readonly geometry: Geometry;
  readonly file: ImageFile;
  readonly buffers: BufferPool;
  readonly log: Logger;
  /** The clusters that hold the header and the tables. Kept only while the image is writable. */
  readonly metadata = new Set<number>();
  /** Set once damage is found in a writable image. Nothing is written after that but the mark. */
  damage: CorruptImageError | undefined;
  /** Settles once the mark is on disk. */
  marked: Promise<void> = Promise.resolve();

  /** `header` is the one on disk. */
  constructor(
    thread: Thread,
    readonly host: FormatHost,
    readonly header: Header,
    readonly nodes: { file: BlockNode; dataFile: BlockNode | undefined },
    readonly writable: boolean,
  ) {
    this.geometry = geometryOf(header);
    this.buffers = thread.aio.buffers;
    this.log = thread.log;
    this.file = imageFileOf(nodes.file, this.buffers);
  }

  holdsMetadata(offset: number, length: number): boolean {
    const { geometry } = this;
    for (
      let cluster = geometry.clusterAt(offset);
      cluster < geometry.clustersFor(offset + length);
      cluster++
    ) {
      if (this.metadata.has(cluster)) return true;
    }
    return false;
  }

  noteMetadata(offset: number, length: number): void {
    const first = this.geometry.clusterAt(offset);
    for (let index = 0; index < this.geometry.clustersFor(length); index++) this.metadata.add(first + index);
  }

  /** Reports damage found while running. Returns the error for the request that found it. */
  fail(problem: string): CorruptImageError {
    if (!this.writable) return new CorruptImageError(this.file, problem);
    const error = new CorruptImageError(
      this.file,
      `${problem}. It takes no more writes. Repair it with "engine img check -r all"`,
    );
    if (this.damage === undefined) {
      this.damage = error;
      this.host.halt(error);
      this.log.error({}, error.message);
      this.marked = this.mark();
    }
    return error;
  }

  private async mark(): Promise<void> {
    this.header.incompatible |= Incompatible.corrupt;
    try {
      await writeHeaderFields(this.file, this.header, 'features');
      await this.file.flush();
    } catch {
      this.log.error({}, `${this.file.name} could not be marked as corrupt`);
    }
  }
}
