import { EngineError } from '../../../config/errors.js';
import { Command, ExportFlag } from '../../nbd/protocol.js';
import type { Thread } from '../../thread.js';
import { type Link, RemoteSession } from '../remote/session.js';
import { Connection, type Offer, type Target } from './connection.js';
import type { Exchange, Request } from './replies.js';

const FLUSH: Request = { type: Command.flush, flags: 0, offset: 0, length: 0 };

export type FirstLink = Link<Request, Exchange> & { readonly offer: Offer };

/** Whether requests that suit the export as it `was` suit it as it is `now`. */
export function isSameExport(was: Offer, now: Offer): boolean {
  const needed = was.flags & (ExportFlag.flush | ExportFlag.trim | ExportFlag.zeroes);
  return (
    now.sizeBytes === was.sizeBytes &&
    (now.flags & needed) === needed &&
    (now.flags & ~was.flags & ExportFlag.readOnly) === 0 &&
    (now.hasBlockStatus || !was.hasBlockStatus) &&
    now.blockSizes?.minimum === was.blockSizes?.minimum &&
    now.blockSizes?.maximum === was.blockSizes?.maximum
  );
}

export class Session extends RemoteSession<Request, Exchange> {
  /** `flushes` is false where a flush has nothing to do. */
  constructor(thread: Thread, target: Target, first: FirstLink, delayMs: number, flushes: boolean) {
    const { offer } = first;
    async function connect(): Promise<Connection> {
      const connection = await Connection.open(thread.aio, target);
      if (isSameExport(offer, connection.offer)) return connection;
      await connection.close();
      throw new EngineError('EIO', 'its size or its abilities have changed');
    }
    const whyFinal = target.address.type === 'fd' ? 'a descriptor cannot be connected again' : undefined;
    const flushRequest = flushes ? FLUSH : undefined;
    // Many servers, such as nbdkit, pass on the result of fdatasync and do not remember it.
    super(
      thread,
      { label: target.label, delayMs, flushRequest, reportsLossOnce: true, whyFinal, connect },
      first,
    );
  }
}
