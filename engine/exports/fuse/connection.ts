import { closeSync, readSync, write, writeSync } from 'node:fs';
import { EngineError } from '../../../config/errors.js';
import { check, native } from '../../../native/index.js';
import { IoBuffer, PAGE_BYTES } from '../../aio/buffer.js';
import { openDevice } from './mount.js';
import {
  CLONE_DEVICE,
  InHeader,
  InitFlag,
  InitFlagHigh,
  InitIn,
  InitOut,
  InvalidateInodeOut,
  MAX_TRANSFER_BYTES,
  NOTIFY_INVALIDATE_INODE,
  Opcode,
  OPEN_BACKING,
  OutHeader,
  ROOT_NODE_ID,
  Version,
} from './protocol.js';
import { createNotice, writeReplyHeader } from './request.js';

/** The kernel refuses a smaller buffer for any read. */
const MIN_READ_BYTES = 8192;
/** Asynchronous direct I/O counts as background work, and the default would allow 12 requests of it. */
const MAX_BACKGROUND = 4096;
const WANTED_FLAGS = Object.values(InitFlag).reduce((all: number, flag) => all | flag, 0);

/** The supervisor's end of a mount: the handshake, and the descriptors that the IOThreads use. */
export class Connection {
  private readonly fds: number[];
  private readonly init = IoBuffer.allocate(MIN_READ_BYTES);

  constructor(readonly fd: number) {
    this.fds = [fd];
  }

  /** Reads INIT, which the mount has queued. Returns whether the kernel offers FUSE-over-io_uring. */
  receiveInit(): boolean {
    readSync(this.fd, this.init.bytes());
    const args = this.init.slice(InHeader.bytes);
    const [major, minor] = [args.getU32(InitIn.major), args.getU32(InitIn.minor)];
    if (
      this.init.getU32(InHeader.opcode) !== Opcode.init ||
      major !== Version.major ||
      minor < Version.oldestMinor
    ) {
      throw new EngineError(
        'EPROTO',
        `The kernel speaks FUSE ${major}.${minor}; 7.${Version.oldestMinor} is needed.`,
      );
    }
    return (args.getU32(InitIn.flagsHigh) & InitFlagHigh.overIoUring) !== 0;
  }

  /** With `overIoUring`, requests wait from here until every ring queue has an entry. */
  answerInit(overIoUring: boolean, passthrough: boolean): void {
    const args = this.init.slice(InHeader.bytes);
    const reply = IoBuffer.allocate(OutHeader.bytes + InitOut.bytes);
    const out = reply.slice(OutHeader.bytes);
    const wantedHigh =
      InitFlagHigh.directIoAllowsMmap |
      (overIoUring ? InitFlagHigh.overIoUring : 0) |
      (passthrough ? InitFlagHigh.passthrough : 0);
    writeReplyHeader(reply, this.init, 0, InitOut.bytes);
    out.setU32(InitOut.major, Version.major);
    out.setU32(InitOut.minor, Version.minor);
    out.setU32(InitOut.maxReadahead, args.getU32(InitIn.maxReadahead));
    out.setU32(InitOut.flags, args.getU32(InitIn.flags) & WANTED_FLAGS);
    out.setU32(InitOut.flagsHigh, args.getU32(InitIn.flagsHigh) & wantedHigh);
    out.setU16(InitOut.maxBackground, MAX_BACKGROUND);
    out.setU16(InitOut.congestionThreshold, MAX_BACKGROUND);
    out.setU32(InitOut.maxWrite, MAX_TRANSFER_BYTES);
    out.setU32(InitOut.timeGranularityNs, 1e6);
    out.setU16(InitOut.maxPages, MAX_TRANSFER_BYTES / PAGE_BYTES);
    if (passthrough) out.setU32(InitOut.maxStackDepth, 1);
    writeSync(this.fd, reply.bytes());
  }

  /** Returns the id by which an OPEN's reply names the file. It lasts as long as the connection. */
  passThroughTo(fileFd: number): number {
    const outcome = native.control(this.fd, OPEN_BACKING, Uint32Array.of(fileFd, 0, 0, 0));
    return check(
      outcome,
      'Cannot use passthrough=on, which needs Linux 6.9, CAP_SYS_ADMIN, and an image that is not on a stacked file system',
    );
  }

  /** Another descriptor, with its own list of requests in flight where we may open the device ourselves. */
  clone(): number {
    const fd = this.tryClone() ?? check(native.duplicate(this.fd), 'Cannot duplicate the FUSE descriptor');
    this.fds.push(fd);
    return fd;
  }

  /** Makes the kernel write back the pages that clients have dirtied through mmap. Servers must still answer. */
  writeBack(): Promise<void> {
    const notice = createNotice(NOTIFY_INVALIDATE_INODE, InvalidateInodeOut);
    notice.setU64(OutHeader.bytes + InvalidateInodeOut.nodeId, ROOT_NODE_ID);
    return new Promise((resolve) => {
      // It fails only if the mount is gone, and its pages with it.
      write(this.fd, notice.bytes(), () => {
        resolve();
      });
    });
  }

  /** Closing the last descriptor fails whatever clients still ask. */
  close(): void {
    for (const fd of this.fds.splice(0)) closeSync(fd);
  }

  private tryClone(): number | undefined {
    let fd: number;
    try {
      fd = openDevice();
    } catch {
      return undefined;
    }
    if (native.control(fd, CLONE_DEVICE, Uint32Array.of(this.fd)) === 0) return fd;
    closeSync(fd);
    return undefined;
  }
}
