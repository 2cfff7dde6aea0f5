import { EngineError, hasCode } from '../../../config/errors.js';
import type { IoBuffer } from '../../aio/buffer.js';
import type { Driver, DriverContext, Limits } from '../../block/driver.js';
import type { SharedSize } from '../../block/size.js';
import { concurrently } from '../../concurrency.js';
import type { Values } from '../../thread.js';
import { RequestType } from '../../virtio/layout.js';
import type { RemoteSession } from '../remote/session.js';
import type { Request } from './connection.js';
import type { Shape } from './shape.js';

const PARTS_IN_FLIGHT = 16;

const VERBS: Record<number, string> = {
  [RequestType.read]: 'read',
  [RequestType.write]: 'write to',
  [RequestType.flush]: 'flush',
  [RequestType.discard]: 'discard a range of',
  [RequestType.writeZeroes]: 'zero a range of',
};

export interface SharedVirtio {
  size: SharedSize;
  shape: Shape;
  label: string;
  /** The cells of the `Holdings`. */
  holdings: Float64Array;
  /** The device's descriptor came from an fdset, which keeps it open. */
  isBorrowed: boolean;
}

/** A virtio block device. Its queue is on the home thread, so that one flush covers every write. */
export class VirtioDriver implements Driver {
  readonly size: SharedSize;
  readonly readOnly: boolean;
  readonly limits: Limits;
  private readonly shape: Shape;
  private readonly label: string;

  constructor(
    private readonly context: DriverContext<unknown>,
    { size, shape, label }: SharedVirtio,
    private readonly session?: RemoteSession<Request, void>,
  ) {
    this.size = size;
    this.shape = shape;
    this.label = label;
    this.readOnly = shape.readOnly;
    this.limits = { alignmentBytes: shape.blockBytes, memoryAlignmentBytes: 1 };
  }

  read(offset: number, buffer: IoBuffer): Promise<void> {
    return this.route({ type: RequestType.read, offset, length: buffer.length, buffer });
  }

  write(offset: number, buffer: IoBuffer): Promise<void> {
    return this.route({ type: RequestType.write, offset, length: buffer.length, buffer });
  }

  async writeZeroes(offset: number, length: number, mayUnmap: boolean): Promise<boolean> {
    if (this.shape.maxZeroBytes === 0) return false;
    return this.attempt({ type: RequestType.writeZeroes, offset, length, mayUnmap });
  }

  async discard(offset: number, length: number): Promise<void> {
    if (this.shape.maxDiscardBytes > 0) await this.attempt({ type: RequestType.discard, offset, length });
  }

  flush(): Promise<void> {
    return this.route({ type: RequestType.flush, offset: 0, length: 0 });
  }

  async serveHomeCall(type: number, args: Values, buffer: IoBuffer | undefined): Promise<Values> {
    const [offset = 0, length = 0, mayUnmap] = args;
    await this.route({ type, offset, length, buffer, mayUnmap: mayUnmap === 1 });
    return [];
  }

  async close(): Promise<void> {
    await this.session?.close();
  }

  /** Resolves to false if the device turns out to lack the request. */
  private async attempt(request: Request): Promise<boolean> {
    try {
      await this.route(request);
      return true;
    } catch (error) {
      if (hasCode(error, 'ENOTSUP')) return false;
      throw error;
    }
  }

  private async route(request: Request): Promise<void> {
    const { type, offset, length, buffer, mayUnmap } = request;
    if (this.session === undefined) {
      await this.context.callHome(type, [offset, length, Number(mayUnmap === true)], buffer);
      return;
    }
    try {
      await this.perform(this.session, request);
    } catch (cause) {
      throw EngineError.from(cause, `Cannot ${VERBS[type]!} ${this.label}`);
    }
  }

  private perform(session: RemoteSession<Request, void>, request: Request): Promise<void> {
    const { type, offset, length, buffer } = request;
    if (type === RequestType.flush) return session.flush();
    const { maxTransferBytes, maxDiscardBytes, maxZeroBytes } = this.shape;
    const rangeBytes = type === RequestType.discard ? maxDiscardBytes : maxZeroBytes;
    const partBytes = buffer === undefined ? rangeBytes : maxTransferBytes;
    if (length <= partBytes)
      return type === RequestType.read ? session.send(request) : session.change(request);
    return concurrently(PARTS_IN_FLIGHT, async (add) => {
      for (let done = 0; done < length; done += partBytes) {
        const part = { offset: offset + done, length: Math.min(partBytes, length - done) };
        await add(this.perform(session, { ...request, ...part, buffer: buffer?.slice(done, part.length) }));
      }
    });
  }
}
