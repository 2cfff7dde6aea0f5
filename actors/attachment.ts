import type { BackendOptions } from '../engine/block/backend.js';
import type { NodeUser } from '../engine/block/graph.js';
import type { IoThreadHandle } from './iothread-handle.js';
import type { Account, Ledger } from './monitoring/ledger.js';
import type { Node } from './nodes.js';
import { orUndo, runAll, settleAll } from './steps.js';

let nextBackendId = 0;

/** A user's hold on a node: its claim in the graph, and a `Backend` on each thread that serves it. */
export class Attachment implements NodeUser {
  readonly backendId = nextBackendId++;
  /** Whether its node may be inactive. */
  allowsInactive = false;
  private readonly accounts: Account[] = [];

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

  /** Finishes the requests in flight, fails later ones, flushes, and gives up the claim. */
  close(): Promise<void> {
    const endHurry = this.node.hurry();
    return runAll([
      () => this.everywhere('closeBackend'),
      () => {
        for (const account of this.accounts) account.close();
      },
      () => this.options.writable && this.node.flush(),
      () => this.node.release(this),
    ]).finally(endHurry);
  }

  /** Takes its claim to another node, unchecked. Only inside a drain, which must end with `followNode`. */
  moveTo(node: Node): void {
    const access = this.node.users.get(this)!;
    this.node.users.delete(this);
    node.users.set(this, access);
    this.node = node;
  }

  /** Points its backends at the node's present instances. */
  async followNode(): Promise<void> {
    await settleAll(
      this.threads.map((thread) => thread.call('moveBackend', this.backendId, this.node.spec.id)),
    );
  }

  async everywhere(method: 'drainBackend' | 'resumeBackend' | 'closeBackend'): Promise<void> {
    await settleAll(this.threads.map((thread) => thread.call(method, this.backendId)));
  }

  private openOn(thread: IoThreadHandle, ledger: Ledger | undefined): Promise<void> {
    const account = ledger?.open([this, this.node, thread]);
    if (account !== undefined) this.accounts.push(account);
    return thread.call('openBackend', this.backendId, this.node.spec.id, {
      ...this.options,
      cells: account?.cells,
    });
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
    await settleAll(attachments.map((attachment) => attachment.everywhere('drainBackend')));
    return await change();
  } finally {
    for (const end of hurryEnds) end();
    await settleAll(attachments.map((attachment) => attachment.everywhere('resumeBackend')));
  }
}
