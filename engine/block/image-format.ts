// What a format tells about an image from its file alone, without opening it as a disk.

/** Another file that an image names. */
export interface ImageLink {
  /** The child that it becomes. The role `backing` is opened read-only. */
  role: string;
  /** As the image spells it. */
  name: string;
  /** An image lies beneath this one and has a format. Plain bytes are a part of this one. */
  holds: 'image' | 'bytes';
  /** The format that the image records for it. Without one, it is detected. */
  format?: string | undefined;
  /** The name may come from Windows: backslashes, any letter case, and a folder that the file has since left. */
  foreign?: boolean;
  /** More foreign names for the same file. */
  otherNames?: string[];
  /** The image knows the file only by this, and `name` is just for messages. */
  signature?: LinkSignature;
}

/** Picks out a file in the image's folder or the one above: how its name ends, and the bytes at an offset. */
export interface LinkSignature {
  suffix: string;
  offset: number;
  hex: string;
}

/** QMP's `SnapshotInfo`. */
export interface SnapshotInfo {
  id: string;
  name: string;
  'vm-state-size': number;
  'date-sec': number;
  'date-nsec': number;
  'vm-clock-sec': number;
  'vm-clock-nsec': number;
  icount?: number;
}

/** The part of QMP's `ImageInfo` that only the format knows. */
export interface ImageDescription {
  'virtual-size': number;
  'cluster-size'?: number;
  'dirty-flag'?: boolean;
  encrypted?: boolean;
  'backing-filename'?: string;
  'backing-filename-format'?: string;
  snapshots?: SnapshotInfo[];
  'format-specific'?: { type: string; data: Record<string, unknown> };
}

export type RepairMode = 'leaks' | 'all';

/** What a check found. After a repair, it describes what is left. */
export interface CheckReport {
  corruptions: number;
  leaks: number;
  corruptionsFixed: number;
  leaksFixed: number;
  imageEndOffset: number;
  totalClusters: number;
  allocatedClusters: number;
  fragmentedClusters: number;
  compressedClusters: number;
  /** One line for each of the first findings, repaired or not. */
  findings: string[];
}
