/** A run of a disk, in bytes. */
export interface Window {
  offset: number;
  size: number;
}

export interface Partition extends Window {
  /** As Linux numbers it. */
  number: number;
  /** An extended partition, which holds the logical ones. */
  isContainer?: boolean;
}

export interface PartitionTable {
  partitions: Partition[];
  /** The table's own sectors, which no partition may cover. */
  reserved: Window[];
  /** What was wrong and could be worked around. */
  warning?: string | undefined;
}

export function overlaps(one: Window, other: Window): boolean {
  return one.offset < other.offset + other.size && other.offset < one.offset + one.size;
}
