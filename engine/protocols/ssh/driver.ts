import { EngineError } from '../../../config/errors.js';
import type { IoBuffer } from '../../aio/buffer.js';
import type { Driver, DriverContext } from '../../block/driver.js';
import { setSize, type SharedSize } from '../../block/size.js';
import { concurrently } from '../../concurrency.js';
import type { Values } from '../../thread.js';
import type { RemoteSession } from '../remote/session.js';
import { Operation, type Request } from './connection.js';

/** Fits one of OpenSSH's messages. ssh2 would send the parts of a larger one in turn. */
const PART_BYTES = 128 * 1024;
const PARTS_IN_FLIGHT = 32;
const VERBS = ['read', 'write to', 'flush', 'resize'];

export interface SharedSsh {
  size: SharedSize;
  readOnly: boolean;
  label: string;
  /** The file's, when it was opened. Unknown for one that has been writable since. */
  modifiedSeconds: number | undefined;
  /** False once the server is known to have no fsync. */
  mayFlush: boolean;
  /** The cells of the `Fence`. */
  fence: Float64Array;
}

/** A file on an SFTP server. The session is on the home thread, so that one flush covers every write. */
export class SshDriver implements Driver {
  readonly size: SharedSize;
  readonly readOnly: boolean;
  /** The least size that the file has had. */
  leastBytes = Infinity;

  constructor(
    private readonly context: DriverContext<unknown>,
    private readonly shared: SharedSsh,
    private readonly session?: RemoteSession<Request, void>,
  ) {
    this.size = shared.size;
    this.readOnly = shared.readOnly;
  }

  read(offset: number, buffer: IoBuffer): Promise<void> {
    return this.call(Operation.read, offset, buffer);
  }

  write(offset: number, buffer: IoBuffer): Promise<void> {
    return this.call(Operation.write, offset, buffer);
  }

  flush(): Promise<void> {
    return this.call(Operation.flush, 0);
  }

  truncate(size: number): Promise<void> {
    return this.call(Operation.truncate, size);
  }

  async serveHomeCall(
    operation: number,
    [offset = 0]: Values,
    buffer: IoBuffer | undefined,
  ): Promise<Values> {
    try {
      await this.perform({ operation, offset, buffer });
      return [];
    } catch (cause) {
      throw EngineError.from(cause, `Cannot ${VERBS[operation]!} ${this.shared.label}`);
    }
  }

  async close(): Promise<void> {
    await this.session?.close();
  }

  private async call(operation: number, offset: number, buffer?: IoBuffer): Promise<void> {
    await (this.session === undefined
      ? this.context.callHome(operation, [offset], buffer)
      : this.serveHomeCall(operation, [offset], buffer));
  }

  private async perform(request: Request): Promise<void> {
    const session = this.session!;
    const { operation, offset, buffer } = request;
    if (operation === Operation.flush) {
      await session.flush();
    } else if (buffer === undefined) {
      this.leastBytes = Math.min(this.leastBytes, offset);
      await session.change(request);
      setSize(this.size, offset);
    } else if (buffer.length <= PART_BYTES) {
      await (operation === Operation.read ? session.send(request) : session.change(request));
    } else {
      await concurrently(PARTS_IN_FLIGHT, async (add) => {
        for (let done = 0; done < buffer.length; done += PART_BYTES) {
          const part = buffer.slice(done, Math.min(PART_BYTES, buffer.length - done));
          await add(this.perform({ operation, offset: offset + done, buffer: part }));
        }
      });
    }
  }
}
