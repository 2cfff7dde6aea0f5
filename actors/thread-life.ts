import { MessageChannel } from 'node:worker_threads';
import { transfer, wrap } from 'comlink';
import { EngineError } from '../config/errors.js';
import type { EventLoop } from '../engine/aio/event-loop.js';
import type { TraceMemory } from '../engine/monitoring/trace.js';
import type { Doorbells } from './doorbells.js';
import { takeWorker } from './iothread/workers.js';
import { createMailboxEnds, Mailbox } from './mailbox.js';
import { type ControlResult, type Notice, SpillCall, type ThreadSetup } from './messages.js';
import type { SpillPool } from './spill-pool.js';

/** What the supervisor shares with all its IOThreads. */
export interface ThreadEnvironment {
  readonly loop: EventLoop;
  readonly doorbells: Doorbells;
  readonly spill: SpillPool;
  readonly traceMemory: TraceMemory;
  onNotice(notice: Notice): void;
}

type Identity = Pick<ThreadSetup, 'name' | 'index' | 'polling' | 'deathCount'>;

/** One worker, from its start to its exit. Calls may be made at once; they wait for it to come up. */
export class ThreadLife {
  readonly mailbox: Mailbox;
  /** Set once it has exited, by when its kernel operations have ended. */
  endedBy: EngineError | undefined;
  /** Where the exception that ended it was thrown. */
  stack: string | undefined;
  private readonly worker = takeWorker();
  private readonly control: (method: string, args: unknown[]) => Promise<ControlResult>;
  private readonly unanswered = new Set<(error: EngineError) => void>();
  private readonly exited: Promise<void>;
  private stopping = false;

  /** `onExit` runs before any caller learns that its call has failed. */
  constructor(
    private readonly identity: Identity,
    environment: ThreadEnvironment,
    onExit: () => void,
  ) {
    const { loop, doorbells, spill, traceMemory } = environment;
    const doorbell = doorbells.at(identity.index).install();
    const [near, far] = createMailboxEnds();
    const { port1, port2 } = new MessageChannel();
    const setup: ThreadSetup = {
      ...identity,
      doorbells: doorbells.memory,
      spillMemory: spill.memory.toRecord(),
      traceMemory,
      mailbox: far,
      controlPort: port2,
    };
    this.worker.postMessage(setup, [port2]);
    this.control = wrap<typeof this.control>(port1);
    this.mailbox = new Mailbox(loop, near, doorbell, (call, indexes) => {
      if (call === SpillCall.borrow) return spill.lend(this);
      spill.reclaim(indexes);
      return [];
    });
    let cause = 'it exited';
    this.worker.on('message', (notice: Notice) => {
      environment.onNotice(notice);
    });
    this.worker.on('error', (error: unknown) => {
      cause = EngineError.from(error).message;
      this.stack = (error as Error | null | undefined)?.stack;
    });
    this.exited = new Promise((resolve) => {
      this.worker.once('exit', () => {
        port1.close();
        this.end(cause);
        onExit();
        resolve();
      });
    });
  }

  get isAlive(): boolean {
    return this.endedBy === undefined;
  }

  /** It has ended without being told to. */
  get hasDied(): boolean {
    return !this.isAlive && !this.stopping;
  }

  async call(method: string, args: unknown[]): Promise<unknown> {
    if (this.endedBy !== undefined) throw this.endedBy;
    // comlink leaves a call pending forever when its thread ends.
    const result = await new Promise<ControlResult>((resolve, reject) => {
      this.unanswered.add(reject);
      void this.control(method, args)
        .then(resolve, reject)
        .finally(() => this.unanswered.delete(reject));
    });
    if ('error' in result) throw EngineError.fromRecord(result.error);
    return result.value;
  }

  /** Lets two threads call each other. Control calls keep their order, so there is nothing to wait for. */
  link(other: ThreadLife): void {
    const [near, far] = createMailboxEnds();
    const { port1, port2 } = new MessageChannel();
    const [here, there] = [this.identity.index, other.identity.index];
    void this.control('connectPeer', transfer([{ index: there, mailbox: near, port: port1 }], [port1]));
    void other.control('connectPeer', transfer([{ index: here, mailbox: far, port: port2 }], [port2]));
  }

  /** Ends it wherever it is, as a fault would. */
  kill(): void {
    void this.worker.terminate();
  }

  /** The addon closes its ring and its helpers as it ends. */
  stop(): Promise<void> {
    this.stopping = true;
    this.kill();
    return this.exited;
  }

  private end(cause: string): void {
    const { name } = this.identity;
    const error = this.stopping
      ? new EngineError('ENOTCONN', `IOThread "${name}" has stopped.`)
      : new EngineError('EIO', `IOThread "${name}" failed: ${cause}`);
    this.endedBy = error;
    this.mailbox.close(error);
    for (const reject of this.unanswered) reject(error);
  }
}
