import type { IoBuffer } from '../../aio/buffer.js';
import { CorruptImageError } from '../image-file.js';
import type { BlockNode } from '../node.js';

/** With several data files, a host offset is a file's number times this, plus the offset in that file. */
export function dataStrideBytes(fileCount: number): number {
  return 2 ** (53 - Math.ceil(Math.log2(Math.max(1, fileCount))));
}

/** The children that host offsets point into. No run crosses from one to the next. */
export class DataFiles {
  private readonly strideBytes: number;

  constructor(readonly nodes: BlockNode[]) {
    this.strideBytes = dataStrideBytes(nodes.length);
  }

  nodeAt(hostOffset: number): BlockNode {
    return this.nodes[Math.floor(hostOffset / this.strideBytes)]!;
  }

  offsetInFile(hostOffset: number): number {
    return hostOffset < this.strideBytes ? hostOffset : hostOffset % this.strideBytes;
  }

  /** How much of its file lies at and after `hostOffset`. */
  bytesFrom(hostOffset: number): number {
    return Math.max(0, this.nodeAt(hostOffset).size - this.offsetInFile(hostOffset));
  }

  read(hostOffset: number, buffer: IoBuffer): Promise<void> {
    const node = this.nodeAt(hostOffset);
    const offset = this.offsetInFile(hostOffset);
    return offset + buffer.length <= node.size ? node.read(offset, buffer) : truncated(node, offset);
  }

  write(hostOffset: number, buffer: IoBuffer): Promise<void> {
    const node = this.nodeAt(hostOffset);
    const offset = this.offsetInFile(hostOffset);
    return offset + buffer.length <= node.size ? node.write(offset, buffer) : truncated(node, offset);
  }
}

function truncated({ filename: name }: BlockNode, offset: number): Promise<never> {
  return Promise.reject(
    new CorruptImageError({ name }, `it is truncated, and lacks the data at offset ${offset}`),
  );
}
