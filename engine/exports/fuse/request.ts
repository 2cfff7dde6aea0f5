import { IoBuffer } from '../../aio/buffer.js';
import { InHeader, OutHeader } from './protocol.js';

/** One request, as either transport presents it. */
export interface FuseRequest {
  readonly header: IoBuffer;
  /** The operation's own arguments. Read them before asking for `replyBuffer`, which may reuse their memory. */
  readonly args: IoBuffer;
  /** The data of a WRITE. */
  writeData(length: number): IoBuffer;
  /** Where the reply's body goes. It holds stale data. Called once at most. */
  replyBuffer(length: number): IoBuffer;
  /** Ends the request, with an errno or with `length` bytes of the reply buffer. */
  reply(errno: number, length: number): void;
}

/** A reply buffer for a structure, with every field zero. */
export function replyStructure(request: FuseRequest, layout: { bytes: number }): IoBuffer {
  const buffer = request.replyBuffer(layout.bytes);
  buffer.zero();
  return buffer;
}

/** `target` may be the same memory as `header`. The error, which then replaces the opcode, is written last. */
export function writeReplyHeader(target: IoBuffer, header: IoBuffer, errno: number, length: number): void {
  target.setU32(OutHeader.length, OutHeader.bytes + length);
  // In halves, because the id uses all 64 bits.
  target.setU32(OutHeader.unique, header.getU32(InHeader.unique));
  target.setU32(OutHeader.unique + 4, header.getU32(InHeader.unique + 4));
  target.setU32(OutHeader.error, -errno);
}

/** A message for /dev/fuse that answers no request. The caller fills in what follows its header. */
export function createNotice(code: number, layout: { bytes: number }): IoBuffer {
  const notice = IoBuffer.allocate(OutHeader.bytes + layout.bytes);
  notice.setU32(OutHeader.length, notice.length);
  notice.setU32(OutHeader.error, code);
  return notice;
}
