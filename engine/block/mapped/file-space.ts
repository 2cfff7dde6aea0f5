import { EngineError, hasCode } from '../../../config/errors.js';
import type { BlockNode } from '../node.js';
import { alignUp } from '../offsets.js';

const MIB = 1024 * 1024;
/** The file grows by a quarter at a time, within these bounds. */
const Step = { minBytes: MIB, maxBytes: 64 * MIB } as const;

/**
 * Lengthens an image's file ahead of need. Writes inside a file are cheaper than writes that extend it, and with
 * the space set aside, a full host fails an allocation rather than a later write of the tables. Calls must not overlap.
 */
export class FileSpace {
  /** From here on the file holds only zeroes, until somebody is given that room. */
  zeroedFrom: number;
  private readonly originalSize: number;

  constructor(private readonly file: BlockNode) {
    this.originalSize = file.size;
    this.zeroedFrom = file.resizable ? file.size : Infinity;
  }

  /** Makes sure that the file reaches from `start` to `end`. */
  async provide(start: number, end: number): Promise<void> {
    const { file } = this;
    if (end <= file.size) return;
    if (!file.resizable) throw new EngineError('ENOSPC', `${file.filename} is full, and cannot grow.`);
    const stepBytes = Math.min(Step.maxBytes, Math.max(Step.minBytes, file.size / 4));
    try {
      await this.growTo(start, alignUp(Math.max(end, file.size + stepBytes), Step.minBytes));
    } catch {
      await this.growTo(start, end);
    }
  }

  /** The room before `end` was written to, and may be handed out again. */
  soil(end: number): void {
    this.zeroedFrom = Math.max(this.zeroedFrom, end);
  }

  /** Gives back what was provided beyond `usedBytes`. */
  async trim(usedBytes: number): Promise<void> {
    const size = Math.max(this.originalSize, usedBytes);
    if (size < this.file.size) await this.file.truncate(size);
  }

  private async growTo(start: number, size: number): Promise<void> {
    const { file } = this;
    const from = Math.max(start, file.size);
    await file.grow(size);
    try {
      await file.reserve(from, size - from);
    } catch (error) {
      if (hasCode(error, 'ENOTSUP')) return;
      // Not the old size, which may lie inside a cluster that has been written to since.
      await file.truncate(from);
      throw error;
    }
  }
}
