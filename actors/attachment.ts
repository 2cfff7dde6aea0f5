import type { BackendOptions } from '../engine/block/backend.js';
import type { NodeUser } from '../engine/block/graph.js';
import type { IoThreadHandle } from './iothread-handle.js';
import type { Node } from './nodes.js';
import { orUndo, runAll, settleAll } from './steps.js';

let nextBackendId = 0;

/** A user's hold on a node: its claim in the graph, and a `Backend` on each thread that serves it. */
export class Attachment implements NodeUser {
  readonly backendId = nextBackendId++;

  private constructor(
    readonly label: string,
    readonly node: Node,
    readonly threads: readonly IoThreadHandle[],
    readonly options: BackendOptions,
  ) {}

  static async create(
    label: string,
    node: Node,
    threads: IoThreadHandle[],
    options: BackendOptions,
  ): Promise<Attachment> {
    const attachment = new Attachment(label, node, threads, options);
    await node.claim(attachment, { read: true, write: options.writable, exclusive: false });
    await orUndo(
      () =>
        settleAll(
          threads.map((thread) => thread.call('openBackend', attachment.backendId, node.spec.id, options)),
        ),
      () => attachment.close(),
    );
    return attachment;
  }

  /** Finishes the requests in flight, fails later ones, flushes, and gives up the claim. */
  close(): Promise<void> {
    return runAll([
      () => this.everywhere('closeBackend'),
      () => this.options.writable && this.node.flush(),
      () => this.node.release(this),
    ]);
  }

  async everywhere(method: 'drainBackend' | 'resumeBackend' | 'closeBackend'): Promise<void> {
    await settleAll(this.threads.map((thread) => thread.call(method, this.backendId)));
  }
}

/** Runs `change` while no request, on any thread, is in `node` or above it. Requests that arrive meanwhile wait. */
export async function whileDrained<T>(node: Node, change: () => Promise<T>): Promise<T> {
  const attachments = [...node.endUsers()].filter((user) => user instanceof Attachment);
  try {
    await settleAll(attachments.map((attachment) => attachment.everywhere('drainBackend')));
    return await change();
  } finally {
    await settleAll(attachments.map((attachment) => attachment.everywhere('resumeBackend')));
  }
}
