import { native, type Outcome } from './index.js';

export const Library = { iscsi: 0, gluster: 1, rbd: 2 } as const;
export const Operation = {
  open: 0,
  close: 1,
  read: 2,
  write: 3,
  flush: 4,
  truncate: 5,
  discard: 6,
  zero: 7,
} as const;
/** An outcome of minus this or less holds a SCSI sense key in bits 16 to 19, and its two codes below. */
export const SCSI_SENSE_RESULT = 1 << 24;
export const COMMAND_BYTES = 16;
/** ELIBACC, which Node has no name for. */
export const LIBRARY_MISSING = -79;

/** Connections through storage client libraries. See link.h. */
interface NativeLinks {
  linkCreate(library: number, settings: Uint8Array, eventFd: number, finishedFlag: Int32Array): Outcome;
  /** Copies what is to be written at once. What is read reaches `address` in `linkReap`. Only iSCSI has a `command`. */
  linkSubmit(
    link: number,
    token: number,
    operation: number,
    offset: number,
    length: number,
    address: number,
    command: Uint8Array,
  ): Outcome;
  /** Starts what was submitted. */
  linkWake(link: number): void;
  /** Fills `pairs` with tokens and outcomes, and returns how many. */
  linkReap(link: number, pairs: Float64Array): number;
  /** Why opening failed. */
  linkMessage(link: number): string;
  /** The handle is void afterwards. The link ends by itself, once the library lets it. */
  linkLetGo(link: number): void;
}

export const links = native as unknown as NativeLinks;
