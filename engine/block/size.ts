/**
 * A node's size as every thread sees it, at once. It is plain data, so it can be sent to another thread.
 * A node that ends where its child ends shares the child's cell.
 */
export interface SharedSize {
  readonly cell: Float64Array;
  /** Shared along with the cell. See size-hold.ts. */
  readonly holds: Int32Array;
  /** How much less than the cell's value the size is. */
  readonly shortfallBytes: number;
}

export function createSize(bytes: number): SharedSize {
  const memory = new SharedArrayBuffer(16);
  const size = { cell: new Float64Array(memory, 0, 1), holds: new Int32Array(memory, 8), shortfallBytes: 0 };
  setSize(size, bytes);
  return size;
}

/** A size that stays `bytes` below another. */
export function shortenSize(size: SharedSize, bytes: number): SharedSize {
  return { ...size, shortfallBytes: size.shortfallBytes + bytes };
}

// An aligned 8-byte access does not tear on any 64-bit host.
export function getSize(size: SharedSize): number {
  return Math.max(0, size.cell[0]! - size.shortfallBytes);
}

export function setSize(size: SharedSize, bytes: number): void {
  size.cell[0] = bytes + size.shortfallBytes;
}
