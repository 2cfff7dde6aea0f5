import { constants } from 'node:os';
import { EngineError } from '../../../config/errors.js';
import { check, type Outcome } from '../../../native/index.js';
import { COMMAND_BYTES, Library, LIBRARY_MISSING, links, Operation } from '../../../native/link.js';
import type { IoBuffer } from '../../aio/buffer.js';
import type { EventLoop, Source } from '../../aio/event-loop.js';
import { printableText } from '../remote/access.js';
import { ConnectionLost } from '../remote/session.js';

const REAP_BATCH = 64;
const TICK_MS = 250;
const NO_COMMAND = new Uint8Array(COMMAND_BYTES);
const PACKAGES = { iscsi: 'libiscsi7', gluster: 'libgfapi0', rbd: 'librbd1' };

export type LibraryName = keyof typeof Library;
/** In order, and a name may repeat. One without a value is left out. */
export type LinkSettings = [name: string, value: string | number | undefined][];

interface Pending {
  resolve(outcome: Outcome): void;
  reject(error: EngineError): void;
  tick: number;
  /** Kept from the garbage collector. */
  buffer: IoBuffer | undefined;
}

function encode(settings: LinkSettings): Buffer {
  const words = settings
    .filter(([, value]) => value !== undefined)
    .flat()
    .map(String);
  if (words.some((word) => word.includes('\0')))
    throw new EngineError('EINVAL', 'an option or a secret holds a NUL character');
  return Buffer.from(`${words.join('\0')}\0\0`);
}

/** One connection through a client library. A request that takes too long ends it, and all others with it. */
export class LibraryLink implements Source {
  private readonly finishedFlag = new Int32Array(new SharedArrayBuffer(4));
  private readonly reaped = new Float64Array(2 * REAP_BATCH);
  /** Oldest first. */
  private readonly pending = new Map<number, Pending>();
  private readonly handle: number;
  private readonly timer: NodeJS.Timeout;
  private loss: ConnectionLost | undefined;
  private nextToken = 0;
  private tick = 0;
  private willWake = false;

  constructor(
    private readonly loop: EventLoop,
    private readonly library: LibraryName,
    settings: LinkSettings,
    private readonly timeoutSeconds: number,
  ) {
    const outcome = links.linkCreate(
      Library[library],
      encode(settings),
      loop.doorbell.eventFd,
      this.finishedFlag,
    );
    this.handle = check(outcome, 'Cannot start a thread');
    this.timer = setInterval(() => {
      this.checkTime();
    }, TICK_MS).unref();
    loop.add(this);
  }

  get isLost(): boolean {
    return this.loss !== undefined;
  }

  /** Resolves to the size, where the library knows it. */
  async open(): Promise<number> {
    const outcome = await this.call(Operation.open);
    if (outcome >= 0) return outcome;
    const message = printableText(links.linkMessage(this.handle)).trim();
    await this.close();
    if (outcome !== LIBRARY_MISSING) throw EngineError.fromErrno(outcome, message);
    throw new EngineError(
      'ENOENT',
      `its library did not load (${message}). Install it (Debian: ${PACKAGES[this.library]}).`,
    );
  }

  /** Rejects only with `ConnectionLost`. Once it has settled, nothing touches `buffer`. */
  call(
    operation: number,
    offset = 0,
    length = 0,
    buffer?: IoBuffer,
    command: Uint8Array = NO_COMMAND,
  ): Promise<Outcome> {
    return new Promise((resolve, reject) => {
      if (this.loss !== undefined) throw this.loss;
      const token = this.nextToken++;
      const bytes = buffer?.length ?? length;
      const outcome = links.linkSubmit(
        this.handle,
        token,
        operation,
        offset,
        bytes,
        buffer?.address ?? 0,
        command,
      );
      if (outcome < 0) {
        resolve(outcome);
        return;
      }
      this.pending.set(token, { resolve, reject, tick: this.tick, buffer });
      this.loop.delegatedCount++;
      if (this.willWake) return;
      // One wake-up serves every request of this turn.
      this.willWake = true;
      this.loop.defer(this.wake);
    });
  }

  poll(): boolean {
    if (this.isLost || Atomics.load(this.finishedFlag, 0) === 0) return false;
    const count = links.linkReap(this.handle, this.reaped);
    let isBroken = false;
    for (let index = 0; index < count; index++) {
      const token = this.reaped[2 * index]!;
      const outcome = this.reaped[2 * index + 1]!;
      // The first token is the opening's, whose failure has a message of its own.
      if (outcome === -constants.errno.ENOTCONN && token > 0) {
        isBroken = true;
      } else {
        this.pending.get(token)!.resolve(outcome);
        this.pending.delete(token);
        this.loop.delegatedCount--;
      }
    }
    if (isBroken) this.lose(new ConnectionLost('EIO', 'the connection broke'));
    return true;
  }

  async close(): Promise<void> {
    // Everything was flushed before, so a server that does not answer costs nothing but the wait.
    if (this.pending.size === 0) await this.call(Operation.close).catch(() => undefined);
    this.lose(new ConnectionLost('EIO', 'the connection is closed'));
  }

  lose(loss: ConnectionLost): void {
    if (this.isLost) return;
    this.loss = loss;
    clearInterval(this.timer);
    links.linkLetGo(this.handle);

    this.loop.remove(this);
    for (const request of this.pending.values()) request.reject(loss);
    this.loop.delegatedCount -= this.pending.size;
    this.pending.clear();
  }

  private readonly wake = (): void => {
    this.willWake = false;
    if (!this.isLost) links.linkWake(this.handle);
  };

  private checkTime(): void {
    this.tick++;
    const [oldest] = this.pending.values();
    if (oldest === undefined || (this.tick - oldest.tick - 1) * TICK_MS < this.timeoutSeconds * 1000) return;
    this.lose(new ConnectionLost('ETIMEDOUT', `the server did not answer within ${this.timeoutSeconds} s`));
  }
}
