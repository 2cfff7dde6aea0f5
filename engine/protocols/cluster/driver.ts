import { EngineError, hasCode } from '../../../config/errors.js';
import { Operation } from '../../../native/link.js';
import type { IoBuffer } from '../../aio/buffer.js';
import type { Driver, DriverContext, Limits } from '../../block/driver.js';
import { setSize, type SharedSize } from '../../block/size.js';
import { concurrently } from '../../concurrency.js';
import type { Values } from '../../thread.js';
import type { RemoteSession } from '../remote/session.js';
import { type Facts, FLUSH, type Request } from './connection.js';

const PARTS_IN_FLIGHT = 8;
const DONE: Values = [1];
const VERBS = ['open', 'close', 'read', 'write to', 'flush', 'resize', 'discard in', 'write zeroes to'];

export interface Traits {
  isResizable: boolean;
  /** An acknowledged write outlives the server's restart. */
  writesAreDurable: boolean;
  /** Its way of zeroing frees the space. */
  zeroingUnmaps: boolean;
}

export interface SharedCluster extends Traits {
  size: SharedSize;
  readOnly: boolean;
  label: string;
  facts: Facts;
}

/** An iSCSI, Gluster or Ceph image. The session is on the home thread, so that one flush covers every write. */
export class ClusterDriver implements Driver {
  readonly size: SharedSize;
  readonly readOnly: boolean;
  readonly limits: Limits;
  readonly truncate?: (size: number) => Promise<void>;
  /** The least size that the image has had. */
  leastBytes: number;

  constructor(
    private readonly context: DriverContext<unknown>,
    private readonly shared: SharedCluster,
    private readonly session?: RemoteSession<Request, void>,
  ) {
    ({ size: this.size, readOnly: this.readOnly } = shared);
    this.leastBytes = shared.facts.sizeBytes;
    this.limits = { alignmentBytes: shared.facts.blockBytes, memoryAlignmentBytes: 1 };
    if (shared.isResizable)
      this.truncate = async (size) => {
        await this.call(Operation.truncate, [size]);
      };
  }

  async read(offset: number, buffer: IoBuffer): Promise<void> {
    await this.call(Operation.read, [offset, buffer.length], buffer);
  }

  async write(offset: number, buffer: IoBuffer): Promise<void> {
    await this.call(Operation.write, [offset, buffer.length], buffer);
  }

  async writeZeroes(offset: number, length: number, mayUnmap: boolean): Promise<boolean> {
    if (this.shared.facts.zeroBytes === 0 || (this.shared.zeroingUnmaps && !mayUnmap)) return false;
    return (await this.call(Operation.zero, [offset, length, Number(mayUnmap)]))[0] === 1;
  }

  async discard(offset: number, length: number): Promise<void> {
    if (this.shared.facts.discardBytes > 0) await this.call(Operation.discard, [offset, length]);
  }

  async flush(): Promise<void> {
    if (!this.readOnly) await this.call(Operation.flush, []);
  }

  async serveHomeCall(
    operation: number,
    [offset = 0, length = 0, unmaps]: Values,
    buffer: IoBuffer | undefined,
  ): Promise<Values> {
    try {
      await this.perform({ operation, offset, length, buffer, mayUnmap: unmaps === 1 });
      return DONE;
    } catch (cause) {
      const isOptional = operation === Operation.zero || operation === Operation.discard;
      if (isOptional && hasCode(cause, 'ENOTSUP')) return [0];
      throw EngineError.from(cause, `Cannot ${VERBS[operation]!} ${this.shared.label}`);
    }
  }

  async close(): Promise<void> {
    await this.session?.close();
  }

  private call(operation: number, args: Values, buffer?: IoBuffer): Promise<Values> {
    if (this.session === undefined) return this.context.callHome(operation, args, buffer);
    return this.serveHomeCall(operation, args, buffer);
  }

  private perform(request: Request): Promise<void> {
    const session = this.session!;
    const { operation, length } = request;
    const { facts, writesAreDurable } = this.shared;
    if (operation === Operation.flush) return writesAreDurable ? session.send(FLUSH) : session.flush();
    if (operation === Operation.truncate) return this.resize(request);
    let partBytes = facts.transferBytes;
    if (request.buffer === undefined)
      partBytes = operation === Operation.zero ? facts.zeroBytes : facts.discardBytes;
    if (length > partBytes) return this.performInParts(request, partBytes);
    return operation === Operation.read ? session.send(request) : session.change(request);
  }

  private async resize(request: Request): Promise<void> {
    this.leastBytes = Math.min(this.leastBytes, request.offset);
    await this.session!.change(request);
    setSize(this.size, request.offset);
  }

  private performInParts(request: Request, partBytes: number): Promise<void> {
    return concurrently(PARTS_IN_FLIGHT, async (add) => {
      for (let done = 0; done < request.length; done += partBytes) {
        const length = Math.min(partBytes, request.length - done);
        const buffer = request.buffer?.slice(done, length);
        await add(this.perform({ ...request, offset: request.offset + done, length, buffer }));
      }
    });
  }
}
