import { native } from '../../../native/index.js';
import { AllocateMode } from '../../aio/file-io.js';
import { alignDown, alignUp } from '../../block/offsets.js';
import { HostFile } from './host-file.js';

const Ioctl = { isReadOnly: 0x125e, sectorSize: 0x1268, discard: 0x1277 } as const;

function query(fd: number, request: number): number {
  const value = new Int32Array(1);
  native.control(fd, request, value);
  return value[0]!;
}

export function isDeviceReadOnly(fd: number): boolean {
  return query(fd, Ioctl.isReadOnly) !== 0;
}

export function deviceSectorBytes(fd: number): number {
  return query(fd, Ioctl.sectorSize) || 512;
}

export class HostDevice extends HostFile {
  private readonly sectorBytes = deviceSectorBytes(this.fd);

  async writeZeroes(offset: number, length: number, mayUnmap: boolean): Promise<boolean> {
    if (offset % this.sectorBytes !== 0 || length % this.sectorBytes !== 0) return false;
    const allocate = (mode: number): Promise<boolean> =>
      this.attempt(this.io.allocate(this.fd, mode | AllocateMode.keepSize, offset, length), 'zero', 'EBUSY');
    return (mayUnmap && (await allocate(AllocateMode.punchHole))) || allocate(AllocateMode.zeroRange);
  }

  async discard(offset: number, length: number): Promise<void> {
    const start = alignUp(offset, this.sectorBytes);
    const end = alignDown(offset + length, this.sectorBytes);
    if (start >= end) return;
    const { buffers, pool } = this.thread.aio;
    await buffers.borrow(16, (range) => {
      range.setU64(0, start);
      range.setU64(8, end - start);
      return this.attempt(pool.control(this.fd, Ioctl.discard, range), 'discard a range of', 'EBUSY');
    });
  }
}
