import type { Outcome } from '../../native/index.js';
import type { IoBuffer } from './buffer.js';

/** One system call each, run without blocking the thread. They never reject; a transfer may be short. */
export interface FileIo {
  read(fd: number, buffer: IoBuffer, offset: number): Promise<Outcome>;
  write(fd: number, buffer: IoBuffer, offset: number): Promise<Outcome>;
  dataSync(fd: number): Promise<Outcome>;
  /** fallocate. */
  allocate(fd: number, mode: number, offset: number, length: number): Promise<Outcome>;
}

export const AllocateMode = { reserve: 0, keepSize: 0x01, punchHole: 0x02, zeroRange: 0x10 } as const;

export const Whence = { end: 2, data: 3, hole: 4 } as const;
