// What a format says about itself if it appends blocks to its file and points table entries at them.
import type { Kind } from '../mapped/format.js';

/** What a table entry says. Data is `Kind.data`, whether or not the image is writable. */
export interface Place {
  kind: Kind;
  hostOffset: number;
  /** For a compressed block. It may be an upper bound. */
  storedBytes?: number;
}

/** A top-level table, whose entries point to the tables of blocks. It is held in memory. */
export interface DirectorySpec {
  /** Where it lies. Any further offset is a spare copy with tables of its own, which is kept up to date. */
  offsets: number[];
  entryCount: number;
  entryBytes: number;
  /** The place of a table, or 0 if there is none yet. */
  decode(bytes: Buffer, at: number): number;
  encode(bytes: Buffer, at: number, tableOffset: number): void;
}

export interface TableSpec {
  entryBytes: 4 | 8;
  /** Of one table. Behind a directory it is a power of two, and an entry of zeroes is an absent block. */
  entryCount: number;
  /** The place of the only table, or the directory of them all. */
  root: number | DirectorySpec;
  /** Which entry is a block's. Default: the one with its number. */
  entryOf?(block: number): number;
  /** `bytes` is a slice of the table. Undefined for an entry that is not valid. */
  decode(bytes: Buffer, at: number): Place | undefined;
}

/** A part of the file that no block may overlap. */
export interface Region {
  /** For messages: `the header`. */
  name: string;
  offset: number;
  length: number;
}

export interface TableWrite {
  offset: number;
  bytes: Uint8Array;
}

export interface AppendSpec {
  /** Points an entry at a block's data. */
  encode(bytes: Buffer, at: number, hostOffset: number): void;
  /** Makes an entry read as zeroes, whatever lies beneath the image. */
  encodeZero?: ((bytes: Buffer, at: number) => void) | undefined;
  /** The first offset, from this one on, at which a block (with its prefix) or a table may start. */
  align(offset: number): number;
  /** How far into the file an entry can point. */
  limitBytes: number;
  /** Goes in front of each new block's data. */
  blockPrefix?: Uint8Array;
  compressed?: {
    /** Of the place of compressed data. */
    alignmentBytes: number;
    /** Goes in front of it. The entry points at the prefix. */
    prefix?(block: number, storedBytes: number): Uint8Array;
    encode(bytes: Buffer, at: number, hostOffset: number, storedBytes: number): void;
  };
  /** As `FormatWriter.begin`. */
  begin?(): Promise<void>;
  /** Makes the file reach `end`, in place of growing it ahead of need. Calls do not overlap. */
  makeRoom?(start: number, end: number): Promise<void>;
  /** Writes what must be durable before the tables change, such as a count of blocks. The flush follows. */
  beforeTables?(usedBytes: number): Promise<void>;
  /** Writes changed slices of the tables, in place of plain writes. The data is durable, and a flush follows. */
  writeTables?(writes: TableWrite[]): Promise<void>;
  /** On closing an image that grew, after the last flush, in place of cutting the file off at `usedBytes`. */
  finish?(usedBytes: number): Promise<void>;
}

export interface AppendedSpec {
  /** Of the disk. */
  size: number;
  /** A multiple of 512. */
  blockBytes: number;
  table: TableSpec;
  /** All the metadata but the directory and the tables. New blocks go after the last thing that is in use. */
  regions: Region[];
  /** The memory for cached tables. Default: 16 MiB. */
  cacheBytes?: number;
  /** Missing if the image is not to be written. */
  append?: AppendSpec | undefined;
  /** An absent block may show something other than zeroes. */
  isOverlay?: boolean;
}
