// The numbers of the NBD protocol, for the server and the client. Every field is big-endian.
import type { ErrorCode } from '../../config/errors.js';

export const MAX_PAYLOAD_BYTES = 32 * 1024 * 1024;
export const MAX_STRING_BYTES = 4096;

export const HandshakeMagic = {
  greeting: 0x4e42_444d_4147_4943n,
  oldStyle: 0x0000_4202_8186_1253n,
  option: 0x4948_4156_454f_5054n,
  optionReply: 0x0003_e889_0455_65a9n,
} as const;

/** The server's offers and the client's answers use the same bits. */
export const HandshakeFlag = { fixedNewStyle: 1, noZeroes: 2 } as const;
/** What follows the answer to EXPORT_NAME, unless `noZeroes` is agreed. */
export const PADDING_BYTES = 124;

export const Option = {
  exportName: 1,
  abort: 2,
  list: 3,
  startTls: 5,
  info: 6,
  go: 7,
  structuredReply: 8,
  listMetaContext: 9,
  setMetaContext: 10,
  extendedHeaders: 11,
} as const;

export const OptionReply = { ack: 1, server: 2, info: 3, metaContext: 4 } as const;

export const FIRST_OPTION_ERROR = 2 ** 31;
export const OptionError = {
  unsupported: FIRST_OPTION_ERROR + 1,
  policy: FIRST_OPTION_ERROR + 2,
  invalid: FIRST_OPTION_ERROR + 3,
  tlsRequired: FIRST_OPTION_ERROR + 5,
  unknown: FIRST_OPTION_ERROR + 6,
  tooBig: FIRST_OPTION_ERROR + 9,
  extendedHeadersRequired: FIRST_OPTION_ERROR + 10,
} as const;

export const Info = { export: 0, name: 1, description: 2, blockSize: 3 } as const;

export const ExportFlag = {
  hasFlags: 1 << 0,
  readOnly: 1 << 1,
  flush: 1 << 2,
  fua: 1 << 3,
  rotational: 1 << 4,
  trim: 1 << 5,
  zeroes: 1 << 6,
  df: 1 << 7,
  multiConn: 1 << 8,
  resize: 1 << 9,
  cache: 1 << 10,
  fastZero: 1 << 11,
  blockStatusPayload: 1 << 12,
} as const;

export const Command = {
  read: 0,
  write: 1,
  disconnect: 2,
  flush: 3,
  trim: 4,
  cache: 5,
  writeZeroes: 6,
  blockStatus: 7,
} as const;

export const CommandFlag = {
  fua: 1 << 0,
  noHole: 1 << 1,
  dontFragment: 1 << 2,
  oneExtent: 1 << 3,
  fastZero: 1 << 4,
  hasPayload: 1 << 5,
} as const;

/** The form of requests and replies that a handshake agreed on. Each includes the abilities of those before it. */
export const Mode = { simple: 0, structured: 1, extended: 2 } as const;

export const Magic = {
  request: 0x2560_9513,
  extendedRequest: 0x21e4_1c71,
  simpleReply: 0x6744_6698,
  structuredReply: 0x668e_33ef,
  extendedReply: 0x6e8a_278c,
} as const;

/** A request and an extended reply share this layout. In a compact request, `length` has 32 bits. */
export const Header = { magic: 0, flags: 4, type: 6, cookie: 8, offset: 16, length: 24 } as const;
export const HeaderBytes = { request: 28, simpleReply: 16, structuredReply: 20, extended: 32 } as const;
export const SIMPLE_REPLY_ERROR_OFFSET = 4;
export const STRUCTURED_REPLY_LENGTH_OFFSET = 16;

export const CHUNK_DONE = 1;
export const Chunk = { none: 0, data: 1, hole: 2, status: 5, extendedStatus: 6, error: 2 ** 15 + 1 } as const;
export const CHUNK_ERROR_BIT = 2 ** 15;

/** The payloads of chunks. A data chunk's bytes, an error's text and a status's extents follow `size`. */
export const DataChunk = { offset: 0, size: 8 } as const;
export const HoleChunk = { offset: 0, length: 8, size: 12 } as const;
export const ErrorChunk = { error: 0, textLength: 4, size: 6 } as const;
/** An extent is a length and then flags, each of `fieldBytes`. */
export const StatusChunk = { context: 0, size: 4, fieldBytes: 4 } as const;
export const ExtendedStatusChunk = { context: 0, count: 4, size: 8, fieldBytes: 8 } as const;

export const BASE_ALLOCATION = 'base:allocation';
export const AllocationFlag = { hole: 1, zero: 2 } as const;

/** The protocol's own error numbers, which do not vary with the host. */
export const WireError = {
  EPERM: 1,
  EIO: 5,
  ENOMEM: 12,
  EINVAL: 22,
  ENOSPC: 28,
  EOVERFLOW: 75,
  ENOTSUP: 95,
  ESHUTDOWN: 108,
} as const;

const WIRE_ERROR_BY_CODE: Partial<Record<ErrorCode, number>> = {
  ...WireError,
  EROFS: WireError.EPERM,
  EACCES: WireError.EPERM,
  EDQUOT: WireError.ENOSPC,
  EFBIG: WireError.ENOSPC,
  EOPNOTSUPP: WireError.ENOTSUP,
  ENOTCONN: WireError.ESHUTDOWN,
};

export function toWireError(code: ErrorCode): number {
  return WIRE_ERROR_BY_CODE[code] ?? WireError.EIO;
}

export function fromWireError(error: number): ErrorCode {
  const code = Object.entries(WireError).find(([, number]) => number === error)?.[0] ?? 'EINVAL';
  return code === 'ESHUTDOWN' ? 'EIO' : (code as ErrorCode);
}
