import { constants } from 'node:os';
import { check } from '../../../native/index.js';
import { AllocateMode, Whence } from '../../aio/file-io.js';
import type { Extent } from '../../block/driver.js';
import { setSize } from '../../block/size.js';
import { HostFile } from './host-file.js';

const PUNCH = AllocateMode.punchHole | AllocateMode.keepSize;
const ZERO = AllocateMode.zeroRange | AllocateMode.keepSize;

export class RegularFile extends HostFile {
  async writeZeroes(offset: number, length: number, mayUnmap: boolean): Promise<boolean> {
    const allocate = (mode: number): Promise<boolean> =>
      this.attempt(this.io.allocate(this.fd, mode, offset, length), 'zero a range of');
    if (mayUnmap && (await allocate(PUNCH))) return true;
    if (await allocate(ZERO)) return true;
    // tmpfs, for one, cannot zero a range but can free it and fill it again.
    return !mayUnmap && (await allocate(PUNCH)) && allocate(AllocateMode.keepSize);
  }

  async discard(offset: number, length: number): Promise<void> {
    await this.attempt(this.io.allocate(this.fd, PUNCH, offset, length), 'discard a range of');
  }

  async reserve(offset: number, length: number): Promise<void> {
    const outcome = await this.io.allocate(this.fd, AllocateMode.keepSize, offset, length);
    check(outcome, `Cannot reserve space in ${this.filename}`);
  }

  async truncate(size: number): Promise<void> {
    check(await this.pool.truncate(this.fd, size), `Cannot resize ${this.filename} to ${size} bytes`);
    setSize(this.size, size);
  }

  async blockStatus(offset: number, length: number): Promise<Extent> {
    const { pool } = this;
    const nextData = await pool.seek(this.fd, offset, Whence.data);
    if (nextData === -constants.errno.ENXIO) return { length, data: false, zero: true };
    if (nextData > offset) return { length: Math.min(length, nextData - offset), data: false, zero: true };
    const nextHole = await pool.seek(this.fd, offset, Whence.hole);
    // "Data" is always a safe answer, so it also covers an error and a hole punched between the two calls.
    return {
      length: nextHole > offset ? Math.min(length, nextHole - offset) : length,
      data: true,
      zero: false,
    };
  }

  async allocatedBytes(): Promise<number> {
    return check(await this.pool.allocatedBytes(this.fd), `Cannot examine ${this.filename}`);
  }
}
