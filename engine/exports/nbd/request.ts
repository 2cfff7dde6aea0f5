import type { LogFields } from '../../../config/logger.js';
import type { IoBuffer } from '../../aio/buffer.js';
import { getU16, getU32, getU64 } from '../../nbd/big-endian.js';
import { protocolError } from '../../nbd/messages.js';
import {
  Command,
  CommandFlag,
  Header,
  Magic,
  MAX_PAYLOAD_BYTES,
  Mode,
  WireError,
} from '../../nbd/protocol.js';
import type { Terms } from './catalog.js';

export interface Request {
  type: number;
  flags: number;
  offset: number;
  length: number;
  /** How many bytes follow the header. */
  payloadBytes: number;
  /** The words that a reply repeats, as they came. A number could not hold all 64 bits of either field. */
  cookieFirst: number;
  cookieSecond: number;
  offsetFirst: number;
  offsetSecond: number;
}

export interface Refusal {
  error: number;
  text: string;
}

/** Throws where the stream cannot be followed any further. */
export function parseRequest(header: IoBuffer, mode: number): Request {
  const isExtended = mode === Mode.extended;
  if (getU32(header, Header.magic) !== (isExtended ? Magic.extendedRequest : Magic.request)) {
    throw protocolError('a request has the wrong magic number');
  }
  const type = getU16(header, Header.type);
  const flags = getU16(header, Header.flags);
  const length = isExtended ? getU64(header, Header.length) : getU32(header, Header.length);
  const hasPayload = type === Command.write || (isExtended && (flags & CommandFlag.hasPayload) !== 0);
  if (hasPayload && length > MAX_PAYLOAD_BYTES) {
    throw protocolError(`a request carries ${length} bytes, and the limit is ${MAX_PAYLOAD_BYTES}`);
  }
  return {
    type,
    flags,
    offset: getU64(header, Header.offset),
    length,
    payloadBytes: hasPayload ? length : 0,
    cookieFirst: header.getU32(Header.cookie) | 0,
    cookieSecond: header.getU32(Header.cookie + 4) | 0,
    offsetFirst: header.getU32(Header.offset) | 0,
    offsetSecond: header.getU32(Header.offset + 4) | 0,
  };
}

/** Why a request will not be carried out, if it will not. */
export function screenRequest(request: Request, terms: Terms, writable: boolean): Refusal | undefined {
  const { type, flags, offset, length } = request;
  if (type > Command.blockStatus) return invalid('unknown command');
  if ((flags & ~allowedFlags(type, terms.mode)) !== 0) return invalid('unsupported flags');
  if (type === Command.flush) return undefined;
  const writes = type === Command.write || type === Command.writeZeroes;
  if (!writable && (writes || type === Command.trim)) {
    return { error: WireError.EPERM, text: 'the export is read-only' };
  }
  if (offset + length > terms.sizeBytes) {
    return {
      error: writes ? WireError.ENOSPC : WireError.EINVAL,
      text: 'the range is past the end of the export',
    };
  }
  if (type === Command.read && length > MAX_PAYLOAD_BYTES) return invalid('the read is longer than 32 MiB');
  if (type !== Command.blockStatus) return undefined;
  if (terms.contextChoice === 0) return invalid('no meta context was chosen');
  return length === 0 ? invalid('the range is empty') : undefined;
}

function invalid(text: string): Refusal {
  return { error: WireError.EINVAL, text };
}

/** FUA is allowed on every command, and means nothing on those that change nothing. */
function allowedFlags(type: number, mode: number): number {
  switch (type) {
    case Command.read:
      return CommandFlag.fua | (mode === Mode.simple ? 0 : CommandFlag.dontFragment);
    case Command.write:
      return CommandFlag.fua | (mode === Mode.extended ? CommandFlag.hasPayload : 0);
    case Command.writeZeroes:
      return CommandFlag.fua | CommandFlag.noHole | CommandFlag.fastZero;
    case Command.blockStatus:
      return CommandFlag.fua | CommandFlag.oneExtent;
    default:
      return CommandFlag.fua;
  }
}

export function hasFlag({ flags }: Request, flag: number): boolean {
  return (flags & flag) !== 0;
}

export function describeRequest({ type, offset, length }: Request, node: string): LogFields {
  return { node, operation: Object.keys(Command)[type] ?? type, offset, length };
}
