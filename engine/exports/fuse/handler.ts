import { constants as fileConstants } from 'node:fs';
import { constants } from 'node:os';
import { EngineError, type ErrorCode } from '../../../config/errors.js';
import type { LogFields, Logger } from '../../../config/logger.js';
import { native } from '../../../native/index.js';
import { AllocateMode, Whence } from '../../aio/file-io.js';
import type { Backend } from '../../block/backend.js';
import { TracePoint, tracer } from '../../monitoring/trace.js';
import { type Attributes, BLOCK_BYTES } from './attributes.js';
import {
  AttrOut,
  FallocateIn,
  InHeader,
  LseekIn,
  LseekOut,
  Opcode,
  OpenFlag,
  OpenIn,
  OpenOut,
  SetattrField,
  SetattrIn,
  StatfsOut,
  TransferIn,
  WriteOut,
} from './protocol.js';
import { type FuseRequest, replyStructure } from './request.js';

const { O_DSYNC, O_RDWR, O_TRUNC, O_WRONLY } = fileConstants;
const { EIO, ENOSPC, ENOSYS, ENOTSUP, ENXIO, EINVAL, EROFS } = constants.errno;

/** Refusals that are the client's business, and not worth a line in the log. */
const UNREMARKABLE: readonly ErrorCode[] = ['ENOTCONN', 'EPERM', 'EROFS', 'ENOTSUP'];

/** The length of the reply's body, or an errno negated. */
type Answer = number;

/** Presents a node as one regular file. Both transports hand their requests here. */
export class FuseHandler {
  constructor(
    private readonly backend: Backend,
    private readonly attributes: Attributes,
    private readonly growable: boolean,
    private readonly backingId: Int32Array,
    private readonly log: Logger,
  ) {}

  /** Replies exactly once, and never rejects. */
  async serve(request: FuseRequest): Promise<void> {
    let answer: Answer;
    if (tracer.isOn(TracePoint.fuse_request)) tracer.record('fuse_request', this.describe(request));
    try {
      answer = await this.dispatch(request);
    } catch (error) {
      answer = -this.report(EngineError.from(error));
    }
    if (tracer.isOn(TracePoint.fuse_reply))
      tracer.record('fuse_reply', { ...this.describe(request), answer });
    if (answer < 0) request.reply(-answer, 0);
    else request.reply(0, answer);
  }

  private describe({ header }: FuseRequest): LogFields {
    const opcode = header.getU32(InHeader.opcode);
    const operation = Object.entries(Opcode).find(([, known]) => known === opcode)?.[0] ?? opcode;
    return { node: this.backend.node.name, operation, id: header.getU64(InHeader.unique) };
  }

  private dispatch(request: FuseRequest): Answer | Promise<Answer> {
    switch (request.header.getU32(InHeader.opcode)) {
      case Opcode.read:
        return this.read(request);
      case Opcode.write:
        return this.write(request);
      case Opcode.fsync:
        return this.backend.flush().then(() => 0);
      case Opcode.flush:
        return this.backend.flush(true).then(() => 0);
      case Opcode.open:
        return this.open(request);
      case Opcode.getattr:
        return this.getattr(request);
      case Opcode.setattr:
        return this.setattr(request);
      case Opcode.fallocate:
        return this.fallocate(request);
      case Opcode.lseek:
        return this.lseek(request);
      case Opcode.statfs:
        return this.statfs(request);
      case Opcode.release:
      case Opcode.destroy:
        return 0;
      default:
        return -ENOSYS;
    }
  }

  private report(error: EngineError): number {
    if (!UNREMARKABLE.includes(error.code)) this.log.warn({ code: error.code }, error.message);
    // The kernel takes ENOSYS to mean that it need never ask again, even for an fsync.
    return error.errno === ENOSYS ? EIO : error.errno;
  }

  private async read(request: FuseRequest): Promise<Answer> {
    const offset = request.args.getU64(TransferIn.offset);
    const length = Math.min(request.args.getU32(TransferIn.length), this.backend.size - offset);
    if (length <= 0) return 0;
    await this.backend.read(offset, request.replyBuffer(length));
    return length;
  }

  private async write(request: FuseRequest): Promise<Answer> {
    const { args } = request;
    const offset = args.getU64(TransferIn.offset);
    // On a file opened for direct I/O, the kernel leaves O_SYNC and O_DSYNC to us.
    const durable = (args.getU32(TransferIn.openFlags) & O_DSYNC) !== 0;
    let length = args.getU32(TransferIn.length);
    if (offset + length > this.backend.size) {
      if (this.growable) await this.backend.grow(offset + length);
      else length = this.backend.size - offset;
      if (length <= 0) return -ENOSPC;
    }
    await this.backend.write(offset, request.writeData(length), durable);
    this.attributes.noteWrite();
    request.replyBuffer(WriteOut.bytes).setU64(WriteOut.length, length);
    return WriteOut.bytes;
  }

  private async open(request: FuseRequest): Promise<Answer> {
    const flags = request.args.getU32(OpenIn.flags);
    const writes = (flags & (O_WRONLY | O_RDWR | O_TRUNC)) !== 0;
    if (writes && !this.backend.writable) return -EROFS;
    if (flags & O_TRUNC && this.growable) {
      await this.backend.truncate(0);
      this.attributes.noteWrite();
    }
    // A process closes its files after its threads have ended. Its own flush would then wait for us forever.
    const flushesOnClose = writes && native.isOwnThread(request.header.getU32(InHeader.threadId)) === 0;
    const backingId = this.backingId[0]!;
    // Either keeps the kernel from caching, so what other exports write is seen at once.
    const path = backingId === 0 ? OpenFlag.directIo | OpenFlag.parallelDirectWrites : OpenFlag.passthrough;
    const out = replyStructure(request, OpenOut);
    out.setU32(OpenOut.flags, path | (flushesOnClose ? 0 : OpenFlag.noFlush));
    out.setU32(OpenOut.backingId, backingId);
    return OpenOut.bytes;
  }

  private async getattr(request: FuseRequest): Promise<Answer> {
    const allocatedBytes = await this.backend.allocatedBytes();
    this.attributes.encode(replyStructure(request, AttrOut), this.backend.size, allocatedBytes);
    return AttrOut.bytes;
  }

  private async setattr(request: FuseRequest): Promise<Answer> {
    const { args } = request;
    const apply = this.attributes.prepareChange(args);
    if (args.getU32(SetattrIn.valid) & SetattrField.size) {
      await this.backend.truncate(args.getU64(SetattrIn.size));
      this.attributes.noteWrite();
    }
    apply();
    return this.getattr(request);
  }

  private async fallocate({ args }: FuseRequest): Promise<Answer> {
    const offset = args.getU64(FallocateIn.offset);
    const end = offset + args.getU64(FallocateIn.length);
    const mode = args.getU32(FallocateIn.mode);
    const kind = mode & ~AllocateMode.keepSize;
    if (
      ![AllocateMode.reserve, AllocateMode.punchHole, AllocateMode.zeroRange].some((known) => known === kind)
    ) {
      return -ENOTSUP;
    }
    const grows = kind === mode && end > this.backend.size;
    if (grows) await this.backend.grow(end);
    const length = Math.min(end, this.backend.size) - offset;
    if (length <= 0) return 0;
    this.attributes.noteWrite();
    if (kind === AllocateMode.reserve)
      return (await this.backend.reserve(offset, length)) || grows ? 0 : -ENOTSUP;
    await this.backend.writeZeroes(offset, length, { mayUnmap: kind === AllocateMode.punchHole });
    return 0;
  }

  private async lseek(request: FuseRequest): Promise<Answer> {
    const whence = request.args.getU32(LseekIn.whence);
    let offset = request.args.getU64(LseekIn.offset);
    if (whence !== Whence.data && whence !== Whence.hole) return -EINVAL;
    if (offset >= this.backend.size) return -ENXIO;
    while (offset < this.backend.size) {
      const extent = await this.backend.blockStatus(offset, this.backend.size - offset);
      if (extent.zero === (whence === Whence.hole)) break;
      offset += extent.length;
    }
    // The end of a file counts as a hole.
    if (whence === Whence.data && offset >= this.backend.size) return -ENXIO;
    request.replyBuffer(LseekOut.bytes).setU64(LseekOut.offset, offset);
    return LseekOut.bytes;
  }

  private async statfs(request: FuseRequest): Promise<Answer> {
    const usedBlocks = Math.ceil((await this.backend.allocatedBytes()) / BLOCK_BYTES);
    const blocks = Math.ceil(this.backend.size / BLOCK_BYTES);
    const out = replyStructure(request, StatfsOut);
    out.setU64(StatfsOut.blocks, blocks);
    out.setU64(StatfsOut.freeBlocks, Math.max(0, blocks - usedBlocks));
    out.setU64(StatfsOut.availableBlocks, Math.max(0, blocks - usedBlocks));
    out.setU64(StatfsOut.files, 1);
    out.setU32(StatfsOut.blockSize, BLOCK_BYTES);
    out.setU32(StatfsOut.fragmentSize, BLOCK_BYTES);
    out.setU32(StatfsOut.nameLength, 255);
    return StatfsOut.bytes;
  }
}
