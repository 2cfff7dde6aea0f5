import { MessageChannel } from 'node:worker_threads';
import { transfer, wrap } from 'comlink';
import { EngineError } from '../config/errors.js';
import type { EventLoop } from '../engine/aio/event-loop.js';
import type { PollSettings } from '../engine/aio/poll-budget.js';
import type { Remote } from '../engine/exports/export.js';
import type { TraceMemory } from '../engine/monitoring/trace.js';
import type { Doorbells } from './doorbells.js';
import type { IoThreadService } from './iothread/service.js';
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
  /** The thread ended without being told to. */
  onCrash(error: EngineError): void;
}

/** The supervisor's hold on one IOThread. Calls may be made at once; they wait for the thread to come up. */
export class IoThreadHandle implements Remote<IoThreadService> {
  readonly mailbox: Mailbox;
  private readonly worker = takeWorker();
  private readonly control: (method: string, args: unknown[]) => Promise<ControlResult>;
  private readonly unanswered = new Set<(error: EngineError) => void>();
  private readonly exited: Promise<void>;
  private endedBy: EngineError | undefined;
  private stopping = false;

  constructor(
    readonly name: string,
    readonly index: number,
    polling: PollSettings,
    private readonly environment: ThreadEnvironment,
  ) {
    const { loop, doorbells, spill } = environment;
    const doorbell = doorbells.at(index).install();
    const [near, far] = createMailboxEnds();
    const { port1, port2 } = new MessageChannel();
    const setup: ThreadSetup = {
      index,
      polling,
      doorbells: doorbells.memory,
      spillMemory: spill.memory.toRecord(),
      name,
      traceMemory: environment.traceMemory,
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
    this.worker.on('error', (error: Error) => (cause = error.stack ?? error.message));
    this.exited = new Promise((resolve) => {
      this.worker.once('exit', () => {
        port1.close();
        this.onExit(cause);
        resolve();
      });
    });
  }

  get isAlive(): boolean {
    return this.endedBy === undefined;
  }

  readonly call: Remote<IoThreadService>['call'] = async (method, ...args) => {
    if (this.endedBy !== undefined) throw this.endedBy;
    // comlink leaves a call pending forever when its thread ends.
    const result = await new Promise<ControlResult>((resolve, reject) => {
      this.unanswered.add(reject);
      void this.control(method, args)
        .then(resolve, reject)
        .finally(() => this.unanswered.delete(reject));
    });
    if ('error' in result) throw EngineError.fromRecord(result.error);
    return result.value as never;
  };

  /** Lets two threads call each other. Control calls keep their order, so there is nothing to wait for. */
  link(other: IoThreadHandle): void {
    const [near, far] = createMailboxEnds();
    const { port1, port2 } = new MessageChannel();
    void this.control('connectPeer', transfer([{ index: other.index, mailbox: near, port: port1 }], [port1]));
    void other.control('connectPeer', transfer([{ index: this.index, mailbox: far, port: port2 }], [port2]));
  }

  /** The thread must have no request in flight. The addon closes its ring and its helpers as it ends. */
  async stop(): Promise<void> {
    this.stopping = true;
    await this.worker.terminate();
    await this.exited;
  }

  private onExit(cause: string): void {
    const error = this.stopping
      ? new EngineError('ENOTCONN', `IOThread "${this.name}" has stopped.`)
      : new EngineError('EIO', `IOThread "${this.name}" failed: ${cause}`);
    this.endedBy = error;
    this.mailbox.close(error);
    this.environment.spill.reclaimAll(this);
    for (const reject of this.unanswered) reject(error);
    if (!this.stopping) this.environment.onCrash(error);
  }
}
