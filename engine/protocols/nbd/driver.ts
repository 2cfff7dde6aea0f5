import type { IoBuffer } from '../../aio/buffer.js';
import type { Driver, DriverContext, Extent, Limits } from '../../block/driver.js';
import { alignDown, alignUp } from '../../block/offsets.js';
import type { SharedSize } from '../../block/size.js';
import { AllocationFlag, Command, CommandFlag, ExportFlag, MAX_PAYLOAD_BYTES } from '../../nbd/protocol.js';
import type { Values } from '../../thread.js';
import { ConnectionLost, type Offer } from './connection.js';
import type { Session } from './session.js';
import type { SideConnection } from './side-connection.js';

/** For requests without a payload. It fits a compact header, and every block size divides it. */
const MAX_RANGE_BYTES = 2 ** 30;
const SECTOR_BYTES = 512;

export interface SharedNbd {
  size: SharedSize;
  offer: Offer;
  readOnly: boolean;
}

/** A server that names no block sizes may need whole sectors, unless its very size says otherwise. */
export function alignmentOf({ blockSizes, sizeBytes }: Offer): number {
  return blockSizes?.minimum ?? (sizeBytes % SECTOR_BYTES === 0 ? SECTOR_BYTES : 1);
}

/**
 * An export of an NBD server. The session is on the home thread. Even with multi-conn, a server need not show one
 * connection's unflushed writes to another, so only a read-only node has connections on other threads.
 */
export class NbdDriver implements Driver {
  readonly size: SharedSize;
  readonly readOnly: boolean;
  readonly limits?: Limits;
  private readonly offer: Offer;
  private readonly alignmentBytes: number;
  private readonly maxPayloadBytes: number;

  constructor(
    private readonly context: DriverContext<unknown>,
    { size, offer, readOnly }: SharedNbd,
    private readonly links: { session?: Session; side?: SideConnection | undefined },
  ) {
    this.size = size;
    this.offer = offer;
    this.readOnly = readOnly;
    const alignmentBytes = (this.alignmentBytes = alignmentOf(offer));
    if (alignmentBytes > 1) this.limits = { alignmentBytes, memoryAlignmentBytes: 1 };
    const maximum = Math.min(MAX_PAYLOAD_BYTES, offer.blockSizes?.maximum ?? MAX_PAYLOAD_BYTES);
    this.maxPayloadBytes = alignDown(maximum, alignmentBytes);
  }

  read(offset: number, buffer: IoBuffer): Promise<void> {
    return this.inParts(Command.read, 0, offset, buffer.length, buffer);
  }

  write(offset: number, buffer: IoBuffer): Promise<void> {
    return this.inParts(Command.write, 0, offset, buffer.length, buffer);
  }

  async writeZeroes(offset: number, length: number, mayUnmap: boolean): Promise<boolean> {
    if ((this.offer.flags & ExportFlag.zeroes) === 0) return false;
    await this.inParts(Command.writeZeroes, mayUnmap ? 0 : CommandFlag.noHole, offset, length);
    return true;
  }

  async discard(offset: number, length: number): Promise<void> {
    if ((this.offer.flags & ExportFlag.trim) !== 0) await this.inParts(Command.trim, 0, offset, length);
  }

  async flush(): Promise<void> {
    await this.call(Command.flush, [0, 0, 0]);
  }

  async blockStatus(offset: number, length: number): Promise<Extent> {
    if (!this.offer.hasBlockStatus) return { length, data: true, zero: false };
    const start = alignDown(offset, this.alignmentBytes);
    const asked = Math.min(MAX_RANGE_BYTES, alignUp(offset + length, this.alignmentBytes) - start);
    const [found = 0, flags = 0] = await this.call(Command.blockStatus, [
      CommandFlag.oneExtent,
      start,
      asked,
    ]);
    // A server that breaks its own alignment has said nothing about `offset`. Data is never wrong.
    if (start + found <= offset) {
      return { length: Math.min(length, start + this.alignmentBytes - offset), data: true, zero: false };
    }
    return {
      length: Math.min(length, start + found - offset),
      data: (flags & AllocationFlag.hole) === 0,
      zero: (flags & AllocationFlag.zero) !== 0,
    };
  }

  /** The operation is an NBD command. */
  async serveHomeCall(
    type: number,
    [flags = 0, offset = 0, length = 0]: Values,
    buffer: IoBuffer | undefined,
  ): Promise<Values> {
    const session = this.links.session!;
    const request = { type, flags, offset, length, buffer };
    if (type === Command.flush) {
      await session.flush();
    } else if (type === Command.write || type === Command.writeZeroes) {
      await session.change(request);
    } else {
      const { status } = await session.send(request);
      if (status !== undefined) return [status.length, status.flags];
    }
    return [];
  }

  async close(): Promise<void> {
    await (this.links.session ?? this.links.side)?.close();
  }

  private async inParts(
    type: number,
    flags: number,
    offset: number,
    length: number,
    buffer?: IoBuffer,
  ): Promise<void> {
    const maxBytes = buffer === undefined ? MAX_RANGE_BYTES : this.maxPayloadBytes;
    for (let done = 0; done < length; done += maxBytes) {
      const partBytes = Math.min(maxBytes, length - done);
      await this.call(type, [flags, offset + done, partBytes], buffer?.slice(done, partBytes));
    }
  }

  private async call(
    type: number,
    args: [flags: number, offset: number, length: number],
    buffer?: IoBuffer,
  ): Promise<Values> {
    if (this.links.session !== undefined) return this.serveHomeCall(type, args, buffer);
    const connection = type === Command.read ? this.links.side?.find() : undefined;
    if (connection !== undefined) {
      try {
        const [flags, offset, length] = args;
        await connection.send({ type, flags, offset, length, buffer });
        return [];
      } catch (error) {
        if (!(error instanceof ConnectionLost)) throw error;
      }
    }
    return this.context.callHome(type, args, buffer);
  }
}
