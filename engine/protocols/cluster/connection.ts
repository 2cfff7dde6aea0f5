import { EngineError } from '../../../config/errors.js';
import { Operation } from '../../../native/link.js';
import type { IoBuffer } from '../../aio/buffer.js';
import type { Link } from '../remote/session.js';
import type { LibraryLink } from './link.js';

export const MAX_TRANSFER_BYTES = 4 * 1024 * 1024;
export const MAX_RANGE_BYTES = 256 * 1024 * 1024;

export interface Request {
  operation: number;
  offset: number;
  length: number;
  buffer?: IoBuffer | undefined;
  mayUnmap?: boolean;
}

/** What a server says about an image. */
export interface Facts {
  sizeBytes: number;
  blockBytes: number;
  isWriteProtected: boolean;
  /** The longest request of each kind. 0 where it has none. */
  transferBytes: number;
  discardBytes: number;
  zeroBytes: number;
  /** It tells this image from another at the same address. */
  serial?: string;
}

/** Throws unless all of the buffer was moved. */
export function checkWhole(doneBytes: number, buffer: IoBuffer | undefined): void {
  if (buffer === undefined || doneBytes === buffer.length) return;
  throw new EngineError('EIO', `a short reply, of ${doneBytes} bytes for ${buffer.length}`);
}

/** To an image whose library takes requests in bytes. */
export class Connection implements Link<Request, void> {
  /** The library never has a request's own buffer. */
  readonly ended = Promise.resolve();

  constructor(
    protected readonly link: LibraryLink,
    readonly facts: Facts,
  ) {}

  static async open(link: LibraryLink): Promise<Connection> {
    const limits = {
      transferBytes: MAX_TRANSFER_BYTES,
      discardBytes: MAX_RANGE_BYTES,
      zeroBytes: MAX_RANGE_BYTES,
    };
    return new Connection(link, {
      sizeBytes: await link.open(),
      blockBytes: 1,
      isWriteProtected: false,
      ...limits,
    });
  }

  get isLost(): boolean {
    return this.link.isLost;
  }

  async send({ operation, offset, length, buffer }: Request): Promise<void> {
    const outcome = await this.link.call(operation, offset, length, buffer);
    if (outcome < 0) throw EngineError.fromErrno(outcome, 'the request failed');
    checkWhole(outcome, buffer);
  }

  close(): Promise<void> {
    return this.link.close();
  }
}

export const FLUSH: Request = { operation: Operation.flush, offset: 0, length: 0 };
