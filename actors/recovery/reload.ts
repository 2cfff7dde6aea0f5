import { EngineError } from '../../config/errors.js';
import type { FilterState } from '../../engine/jobs/filter.js';
import { JobSignals } from '../../engine/jobs/signals.js';
import { Attachment, attachmentsOf } from '../attachment.js';
import { withAncestors } from '../graph/order.js';
import type { IoThreadHandle } from '../iothread-handle.js';
import { Node } from '../node.js';
import { settleAll } from '../../engine/concurrency.js';
import type { Supervisor } from '../supervisor.js';
import { awaitOrphanedIo } from './orphans.js';

/** What one recovery decides and finds out, for all parts of the graph. */
export interface Case {
  /** Users that are not served again, with the reason. */
  readonly doomed: Map<Attachment, string>;
  /** Threads that reloading itself seems to kill. Their nodes are given up. */
  readonly hopeless: Set<IoThreadHandle>;
  readonly reloaded: Set<string>;
  readonly lossy: Set<string>;
  readonly endedExports: Set<string>;
}

/**
 * Brings one connected part of the graph back into service. Every step can be repeated, and what is left to do is
 * recorded in the nodes and their users, so after another death the work simply starts again.
 */
export class Reload {
  private readonly attachments: Attachment[];

  /** `nodes` come children first. */
  constructor(
    private readonly supervisor: Supervisor,
    private readonly nodes: Node[],
    private readonly record: Case,
  ) {
    this.attachments = attachmentsOf(nodes);
  }

  async run(): Promise<void> {
    await awaitOrphanedIo(this.nodes, this.supervisor.threads);
    const isAffected =
      this.attachments.some(({ isSuspended }) => isSuspended) || this.nodes.some(({ isOpen }) => !isOpen);
    if (isAffected) await this.reloadNodes();
    else for (const node of this.nodes) await this.supervisor.nodes.attachWhereMissing(node);
    await settleAll(this.attachments.map((attachment) => this.serveAgain(attachment)));
    // One at a time, since each changes the graph.
    for (const attachment of this.attachments) await this.endIfDoomed(attachment);
  }

  private async reloadNodes(): Promise<void> {
    const stale = withAncestors(
      this.nodes.filter(({ isOpen, spec }) => !isOpen || spec.failure !== undefined),
    );
    const hurryEnds = this.nodes.map((node) => node.signals.hurry());
    try {
      await this.quieten(stale);
      await this.closeAll(this.nodes.filter((node) => stale.has(node)).reverse());
      for (const node of this.nodes) {
        await (stale.has(node) ? this.open(node) : this.supervisor.nodes.attachWhereMissing(node));
      }
    } finally {
      for (const end of hurryEnds) end();
    }
  }

  /** Afterwards no thread, and no kernel operation, writes by what it knew before. */
  private async quieten(stale: Set<Node>): Promise<void> {
    const { threads } = this.supervisor;
    const held = [...this.attachments.filter(({ isSuspended }) => isSuspended), ...attachmentsOf([...stale])];
    await settleAll([...new Set(held)].map((attachment) => attachment.suspend()));
    await threads.awaitOrphanedCalls(this.nodes.map(({ spec }) => spec.id));
  }

  /** Parents come first. A node whose home has survived saves what it holds. */
  private async closeAll(nodes: Node[]): Promise<void> {
    for (const node of nodes) {
      this.supervisor.threads.checkComplete();
      const report = (error: unknown): void => {
        this.log(node, error, 'The node could not be closed cleanly');
      };
      if (node.isOpen && node.signals.hasUnflushedChanges) await node.flush().catch(report);
      if (node.definition.reopen === undefined)
        await this.supervisor.nodes.closeInstances(node).catch(report);
      else if (node.isOpen) node.openedBy = undefined;
      if (node.signals.hasUnflushedChanges) this.noteLoss(node);
    }
  }

  private noteLoss(node: Node): void {
    const { signals } = node;
    this.record.lossy.add(node.name);
    this.supervisor.log.error({ node: node.name }, 'Writes that were not flushed may be lost');
    warnWriters(node, node);
    signals.noteFlushed(signals.changeCount);
  }

  private async open(node: Node): Promise<void> {
    const { nodes, threads } = this.supervisor;
    try {
      threads.checkComplete();
      this.checkWorthOpening(node);
      await nodes.openInstances(node);
      await node.onAccess!(node.access);
      this.record.reloaded.add(node.name);
    } catch (error) {
      threads.checkComplete();
      this.log(node, error, 'The node could not be reloaded');
      await nodes.closeInstances(node).catch(() => undefined);
      await nodes.openInstances(node, EngineError.from(error).message);
      for (const attachment of attachmentsOf([node])) {
        this.record.doomed.set(attachment, `node "${node.name}" could not be reloaded`);
      }
    }
  }

  private checkWorthOpening({ config, children, definition, spec }: Node): void {
    // What it would have taken over is gone. Opened afresh, it might be another file, or another moment's snapshot.
    if (definition.reopen !== undefined && spec.failure !== undefined)
      throw new EngineError('EIO', spec.failure.reason);
    const failed = [...children.values()].find(({ spec }) => spec.failure !== undefined);
    if (failed !== undefined) throw new EngineError('EIO', `node "${failed.name}" beneath it has failed`);
    if (this.record.hopeless.has(config.home))
      throw new EngineError('EIO', `IOThread "${config.home.name}" keeps dying`);
  }

  private async serveAgain(attachment: Attachment): Promise<void> {
    const { exports, threads } = this.supervisor;
    const id = exports.idOf(attachment);
    const reason = this.record.doomed.get(attachment);
    if (reason !== undefined) {
      attachment.failWaiting(new EngineError('EIO', `The request failed: ${reason}.`));
      if (id !== undefined) return;
    }
    threads.checkComplete();
    if (attachment.isSuspended) await attachment.reinstate();
    if (id === undefined) return;
    await exports.resume(id).catch((error: unknown) => {
      threads.checkComplete();
      this.record.doomed.set(
        attachment,
        EngineError.from(error, 'it could not resume after an IOThread died').message,
      );
    });
  }

  private async endIfDoomed(attachment: Attachment): Promise<void> {
    const { exports, log } = this.supervisor;
    const [id, reason] = [exports.idOf(attachment), this.record.doomed.get(attachment)];
    if (id === undefined || reason === undefined) return;
    this.record.endedExports.add(id);
    await exports.removeEnded(attachment.backendId, reason).catch((error: unknown) => {
      log.error({ export: id }, EngineError.from(error).message);
    });
  }

  private log(node: Node, error: unknown, action: string): void {
    this.supervisor.log.error({ node: node.name }, EngineError.from(error, action).message);
  }
}

/** Whether the user acknowledges no write that the node could still lose. Only tables count as unsaved changes. */
function flushesFor({ options }: Attachment, { opened }: Node): boolean {
  return options.writethrough || (options.savesChanges === true && !opened.countsChanges);
}

/** Tells everyone whose writes pass through `node`, and may have been waiting in `lossy` for a flush. */
function warnWriters(node: Node, lossy: Node): void {
  for (const [user, { write }] of node.users) {
    if (!write) continue;
    if (user instanceof Attachment && !flushesFor(user, lossy)) user.lostWrites.note();
    if (!(user instanceof Node)) continue;
    if (user.children.get('target') !== node) warnWriters(user, lossy);
    else if (user.spec.options.driver === 'copy-before-write' && user.spec.failure === undefined)
      new JobSignals((user.opened.shared as FilterState).signals).set('broken', true);
  }
}
