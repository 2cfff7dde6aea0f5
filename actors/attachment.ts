import { EngineError } from '../config/errors.js';
import type { BackendOptions } from '../engine/block/backend.js';
import type { NodeUser } from '../engine/block/graph.js';
import { LostWrites } from '../engine/block/lost-writes.js';
import { holdSize, type SizeHold } from '../engine/block/size-hold.js';
import { SUPERVISOR_INDEX } from './doorbells.js';
import { childrenFirst } from './graph/order.js';
import type { IoThreadHandle, ThreadGroup } from './iothread-handle.js';
import type { Account, Ledger } from './monitoring/ledger.js';
import type { Node } from './node.js';
import { settleAll } from '../engine/concurrency.js';
import { orUndo, runAll } from './steps.js';

let nextBackendId = 0;

/** A user's hold on a node: its claim in the graph, and a `Backend` on each thread that serves it. */
export class Attachment implements NodeUser {
  readonly backendId = nextBackendId++;
  /** Whether its node may be inactive. */
  allowsInactive = false;
  readonly lostWrites = new LostWrites();
  /** An IOThread has died, and its requests wait for `reinstate`. */
  isSuspended = false;
  private drainDepth = 0;
  private sizeHold: SizeHold | undefined;
  private sizeHoldEnds: (() => void)[] = [];
  private interrupt: ((error: EngineError) => void) | undefined;
  private readonly waiting: { resolve(): void; reject(error: EngineError): void }[] = [];
  private readonly accounts = new Map<IoThreadHandle, Account | undefined>();

  private constructor(
    readonly label: string,
    public node: Node,
    readonly threads: readonly IoThreadHandle[],
    readonly options: BackendOptions,
  ) {}

  /** Its requests count in the statistics if it is given the `ledger`. */
  static async create(
    label: string,
    named: Node,
    threads: IoThreadHandle[],
    options: BackendOptions,
    ledger?: Ledger,
  ): Promise<Attachment> {
    const node = named.jobFilter ?? named;
    const attachment = new Attachment(label, node, threads, options);
    await node.claim(attachment, { read: true, write: options.writable, exclusive: false });
    await orUndo(
      () => settleAll(threads.map((thread) => attachment.openOn(thread, ledger))),
      () => attachment.close(),
    );
    return attachment;
  }

  private get group(): ThreadGroup {
    return this.threads[0]!.group;
  }

  get isDrained(): boolean {
    return this.drainDepth > 0;
  }

  /** Finishes the requests in flight, fails later ones, flushes, and gives up the claim. */
  close(): Promise<void> {
    const endHurry = this.node.hurry();
    const { lostWrites, group } = this;
    this.abandon(new EngineError('ENOTCONN', `Node "${this.node.name}" is no longer served here.`));
    return runAll([
      () => this.everywhere('closeBackend'),
      // A dead thread's requests may still be running elsewhere, in buffers that the user is about to free.
      () =>
        group.isIncomplete && group.awaitOrphanedCalls(childrenFirst([this.node]).map(({ spec }) => spec.id)),
      () => {
        for (const account of this.accounts.values()) account?.close();
      },
      () => this.options.writable && this.node.flush(),
      () => {
        lostWrites.check(lostWrites.reportedCount, SUPERVISOR_INDEX, this.node.name);
      },
      () => {
        this.holdSize(undefined);
      },
      () => this.node.release(this),
    ]).finally(endHurry);
  }

  /** Replaces its hold. It is repeated whenever nodes have been opened again, which gives them new sizes. */
  readonly holdSize = (hold: SizeHold | undefined): void => {
    const formerEnds = this.sizeHoldEnds;
    const nodes = hold === undefined ? [] : childrenFirst([this.node]);
    this.sizeHold = hold;
    this.sizeHoldEnds = nodes.map((node) =>
      holdSize(node.opened.size, node === this.node ? hold! : 'no-shrink'),
    );
    for (const end of formerEnds) end();
  };

  /** Takes its claim to another node, unchecked. Only inside a drain, which must end with `followNode`. */
  moveTo(node: Node): void {
    const access = this.node.users.get(this)!;
    this.node.users.delete(this);
    node.users.set(this, access);
    this.node = node;
  }

  /** Points its backends at the node's present instances. */
  async followNode(): Promise<void> {
    this.holdSize(this.sizeHold);
    // There may be none. `reinstate` will do it.
    if (this.isSuspended) return;
    await settleAll(
      this.threads.map((thread) => thread.call('moveBackend', this.backendId, this.node.spec.id)),
    );
  }

  /** Every call needs its `resume`, even if it fails. */
  async drain(): Promise<void> {
    this.drainDepth++;
    // A change that is made without one of the threads may leave the nodes unfit for requests.
    const suspending = this.group.isIncomplete ? [this.suspend()] : [];
    await settleAll([...suspending, this.everywhere('drainBackend')]);
  }

  resume(): Promise<void> {
    this.drainDepth--;
    return this.everywhere('resumeBackend');
  }

  /** The caller has the surviving threads suspend their backends. */
  noteDeathOf(thread: IoThreadHandle): void {
    this.isSuspended = true;
    this.lostWrites.doubtReportBy(thread.index);
    this.interrupt?.(thread.life.endedBy!);
  }

  /** Rejects when a thread that it needs dies. For an operation to race against, since the restart waits for it. */
  interruption(): Promise<never> {
    return new Promise((_resolve, reject) => (this.interrupt = reject));
  }

  /** Resolves once no request is in flight. Those that were will be done again. */
  suspend(): Promise<void> {
    this.isSuspended = true;
    return this.everywhere('suspendBackend');
  }

  /** Ends a suspension, on the node's present instances. Every thread must be running, and have those. */
  async reinstate(): Promise<void> {
    const { backendId, node } = this;
    this.holdSize(this.sizeHold);
    const calls = this.threads.map((thread) =>
      thread.call('reinstateBackend', backendId, node.spec.id, this.optionsOn(thread)),
    );
    await settleAll(calls);
    this.group.checkComplete();
    this.isSuspended = false;
    for (const request of this.waiting.splice(0)) request.resolve();
  }

  /** For the supervisor's own requests, while it `isSuspended`. */
  reinstated(): Promise<void> {
    return new Promise((resolve, reject) => this.waiting.push({ resolve, reject }));
  }

  failWaiting(error: EngineError): void {
    for (const request of this.waiting.splice(0)) request.reject(error);
  }

  /** It will not be reinstated. */
  abandon(error: EngineError): void {
    this.isSuspended = false;
    this.failWaiting(error);
  }

  private async everywhere(
    method: 'drainBackend' | 'resumeBackend' | 'suspendBackend' | 'closeBackend',
  ): Promise<void> {
    await settleAll(this.threads.map((thread) => thread.call(method, this.backendId)));
  }

  private openOn(thread: IoThreadHandle, ledger: Ledger | undefined): Promise<void> {
    this.accounts.set(thread, ledger?.open([this, this.node, thread]));
    return thread.call('openBackend', this.backendId, this.node.spec.id, this.optionsOn(thread));
  }

  private optionsOn(thread: IoThreadHandle): BackendOptions {
    const lostWrites = { memory: this.lostWrites.memory, threadIndex: thread.index };
    return { ...this.options, cells: this.accounts.get(thread)?.cells, lostWrites };
  }
}

/** The exports and disks whose requests can reach any of the nodes. */
export function attachmentsOf(nodes: readonly Node[]): Attachment[] {
  const users = new Set(nodes.flatMap((node) => [...node.endUsers()]));
  return [...users].filter((user) => user instanceof Attachment);
}

/** Runs `change` while no request, on any thread, is in `nodes` or above them. Requests that arrive meanwhile wait. */
export async function whileDrained<T>(nodes: readonly Node[], change: () => Promise<T>): Promise<T> {
  const attachments = attachmentsOf(nodes);
  const hurryEnds = [...nodes, ...attachments.map((attachment) => attachment.node)].map((top) => top.hurry());
  try {
    await settleAll(attachments.map((attachment) => attachment.drain()));
    return await change();
  } finally {
    for (const end of hurryEnds) end();
    await settleAll(attachments.map((attachment) => attachment.resume()));
  }
}
