import { EngineError } from '../../config/errors.js';
import type { BitmapInfo } from '../../config/schemas/commands/node-info.js';
import { DirtyBits, maxCoveredBytes } from '../../engine/block/bitmaps/dirty-bits.js';
import type { NodeUser } from '../../engine/block/graph.js';
import type { Node } from '../node.js';
import type { Nodes } from '../nodes.js';

// For all nodes together, since an image can bring a long chain of them. Each bitmap is a mapping of its own.
const MAX_BITMAPS = 4096;
const MAX_TOTAL_BYTES = 2 * 1024 * 1024 * 1024;

/** A node's dirty bitmap as the supervisor knows it. */
export class Bitmap {
  /** Send `bits.memory` to a thread, and make a `DirtyBits` of it there. */
  readonly bits: DirtyBits;
  persistent = false;
  inconsistent = false;
  /** While there is one, the bitmap is busy, and no command may change it. */
  readonly users = new Set<NodeUser>();
  /** What `freeze` took out of `bits`. */
  private frozen: DirtyBits | undefined;

  constructor(
    readonly node: Node,
    readonly name: string,
    granularityBytes: number,
  ) {
    this.bits = DirtyBits.create(granularityBytes);
  }

  get label(): string {
    return `Bitmap ${JSON.stringify(this.name)} of node "${this.node.name}"`;
  }

  /** While it is frozen, the count is from that moment. */
  get info(): BitmapInfo {
    const { name, bits, persistent, inconsistent } = this;
    return {
      name,
      count: (this.frozen ?? bits).count(this.node.size),
      granularity: bits.granularityBytes,
      recording: bits.recording,
      busy: this.users.size > 0,
      persistent,
      ...(inconsistent && { inconsistent }),
    };
  }

  /** All that would be dirty if the job that froze it failed now. */
  get wholeBits(): DirtyBits {
    if (this.frozen === undefined) return this.bits;
    const whole = this.frozen.copy();
    whole.merge(this.bits, this.node.size);
    whole.recording = this.bits.recording;
    return whole;
  }

  /** Throws, with the cause, unless the bitmap can be put to that use now. */
  check(use: 'read' | 'change' | 'remove'): void {
    const [user] = this.users;
    if (user !== undefined) throw new EngineError('EBUSY', `${this.label} is in use by ${user.label}.`);
    if (use !== 'read' && this.persistent && this.node.opened.readOnly) {
      throw new EngineError('EROFS', `${this.label} lies in a read-only image, so it cannot be changed.`);
    }
    if (use !== 'remove' && this.inconsistent) {
      throw new EngineError(
        'EINVAL',
        `${this.label} is inconsistent: it was not saved, and may have missed writes. ` +
          'Remove it with block-dirty-bitmap-remove, and make a full backup.',
      );
    }
  }

  /**
   * For a backup, inside a drain and after `check`. Makes the bitmap busy and returns what is dirty now, which the
   * caller must not change. `bits` starts afresh, as the successor.
   */
  freeze(user: NodeUser): DirtyBits {
    this.users.add(user);
    this.frozen = this.bits.copy();
    this.bits.clear();
    return this.frozen;
  }

  /** Ends `freeze`, with no need for a drain. `keep` is what stays dirty besides the writes since: often all or nothing. */
  thaw(user: NodeUser, keep: DirtyBits | undefined): void {
    if (keep !== undefined) this.bits.merge(keep, this.node.size);
    this.frozen = undefined;
    this.users.delete(user);
  }
}

export function findBitmap(node: Node, name: string): Bitmap | undefined {
  return node.bitmaps.find((bitmap) => bitmap.name === name);
}

export function getBitmap(node: Node, name: string): Bitmap {
  const bitmap = findBitmap(node, name);
  if (bitmap === undefined)
    throw new EngineError('ENOENT', `Node "${node.name}" has no bitmap ${JSON.stringify(name)}.`);
  return bitmap;
}

/** Throws unless there is room for one more bitmap of the node. Without a granularity, it will hold no bits. */
export function checkRoomForBitmap(nodes: Nodes, node: Node, granularityBytes = Infinity): void {
  // A node that is still opening is not listed yet.
  const bitmaps = [...new Set([...nodes.all, node])].flatMap((other) => other.bitmaps);
  const bitCount = bitmaps
    .filter(({ inconsistent }) => !inconsistent)
    .reduce(
      (total, bitmap) => total + bitmap.node.size / bitmap.bits.granularityBytes,
      node.size / granularityBytes,
    );
  if (bitmaps.length >= MAX_BITMAPS)
    throw new EngineError(
      'ENOSPC',
      `There are ${MAX_BITMAPS} bitmaps, which is the limit. Remove one first.`,
    );
  if (node.size > maxCoveredBytes(granularityBytes) || bitCount / 8 > MAX_TOTAL_BYTES) {
    throw new EngineError(
      'EFBIG',
      `A bitmap of node "${node.name}" may take 512 MiB, and all bitmaps together 2 GiB. Choose a larger granularity.`,
    );
  }
}
