// The one way to change nodes that are open. Inside a drain, each changed node and everything above it is flushed,
// closed and opened anew, so no driver has to cope with a change beneath it. Files keep their descriptors and locks.
import { EngineError } from '../../config/errors.js';
import type { Access } from '../../engine/block/driver.js';
import { type Attachment, attachmentsOf, whileDrained } from '../attachment.js';
import { checkNoJob, Node, type NodeConfig } from '../node.js';
import { settleAll } from '../../engine/concurrency.js';
import { runAll } from '../steps.js';
import type { Supervisor } from '../supervisor.js';
import { childrenFirst, withAncestors } from './order.js';

export type GraphOwner = Pick<Supervisor, 'nodes' | 'log'>;

export interface GraphChange {
  /** What is left out stays. */
  nodes: ReadonlyMap<Node, Partial<NodeConfig>>;
  /** Exports and disks that go over to another node. */
  moves?: ReadonlyMap<Attachment, Node>;
  /** Otherwise a change to a node that a job holds is refused. */
  isForJob?: boolean;
}

/** Makes the whole change or none of it. Requests wait meanwhile, and none fails. */
export function reconfigure(supervisor: GraphOwner, change: GraphChange): Promise<void> {
  return new Reconfiguration(supervisor, change).run();
}

class Reconfiguration {
  /** The nodes that get new instances. */
  private readonly affected: Set<Node>;
  private readonly before: Required<Omit<GraphChange, 'isForJob'>>;
  private readonly accessBefore: Map<Node, Access>;

  constructor(
    private readonly supervisor: GraphOwner,
    private readonly change: GraphChange,
  ) {
    this.affected = withAncestors(change.nodes.keys());
    this.before = {
      nodes: new Map([...this.affected].map((node) => [node, node.config])),
      moves: new Map([...(change.moves?.keys() ?? [])].map((attachment) => [attachment, attachment.node])),
    };
    this.accessBefore = new Map(supervisor.nodes.all.map((node) => [node, node.access]));
  }

  async run(): Promise<void> {
    const { nodes } = this.supervisor;
    const sources = [...this.before.moves.values()];
    if (this.change.isForJob !== true) [...this.change.nodes.keys(), ...sources].forEach(checkNoJob);
    const formerChildren = [...this.affected].flatMap((node) => [...node.children.values()]);
    const attachments = attachmentsOf([...this.affected, ...sources]);
    await whileDrained([...this.affected, ...sources], async () => {
      for (const node of new Set([...this.inOrder().reverse(), ...sources])) {
        if (node.spec.failure === undefined) await node.flush();
      }
      try {
        await this.apply();
      } finally {
        await settleAll(attachments.map((attachment) => attachment.followNode()));
      }
    });
    await runAll([...formerChildren, ...sources].map((node) => () => nodes.collect(node)));
  }

  private async apply(): Promise<void> {
    this.checkOnPaper();
    const open = this.inOrder();
    try {
      await this.closeAll(open);
      await this.openAll(async (node) => {
        open.push(node);
        await this.supervisor.nodes.openInstances(node);
        // Only now is it known whether the node can write.
        this.renewClaims();
        node.checkUsers();
      });
    } catch (error) {
      await this.closeAll(open).catch(() => undefined);
      this.rewire(this.before);
      await this.openAll((node) => this.restore(node), this.report);
      throw error;
    }
  }

  /** Leaves the change on paper, or else refuses it before anything is closed. */
  private checkOnPaper(): void {
    const readOnlyBefore = new Map([...this.affected].map((node) => [node, node.readOnly]));
    try {
      this.rewire(this.change);
      for (const node of this.supervisor.nodes.all.reverse()) node.checkUsers();
    } catch (error) {
      this.rewire(this.before);
      for (const [node, readOnly] of readOnlyBefore) node.readOnly = readOnly;
      this.renewClaims();
      throw error;
    }
  }

  /** Changes the graph on paper only. */
  private rewire({ nodes: configs, moves }: GraphChange): void {
    const { nodes } = this.supervisor;
    for (const node of this.affected) nodes.configure(node, { ...node.config, ...configs.get(node) });
    for (const [attachment, node] of moves ?? []) attachment.moveTo(node);
    nodes.reorder(childrenFirst(nodes.all));
    this.renewClaims();
  }

  private renewClaims(): void {
    const { all } = this.supervisor.nodes;
    for (const { users } of all) {
      for (const user of users.keys()) if (user instanceof Node) users.delete(user);
    }
    for (const node of all.reverse()) {
      for (const [role, child] of node.children) child.users.set(node, node.accessTo(role));
    }
  }

  /** Empties `open`, parents first. */
  private closeAll(open: Node[]): Promise<void> {
    const closing = open.splice(0).filter(({ definition }) => definition.reopen === undefined);
    return runAll(closing.reverse().map((node) => () => this.supervisor.nodes.closeInstances(node)));
  }

  /** A lock is taken before the format above reads anything, and none is given up until all is open. */
  private async openAll(
    open: (node: Node) => Promise<void>,
    tolerate?: (node: Node, error: unknown) => void,
  ): Promise<void> {
    const { all } = this.supervisor.nodes;
    const grant = (node: Node, access: Access): Promise<void> =>
      node.onAccess!(access).catch((error: unknown) => {
        if (tolerate === undefined) throw error;
        tolerate(node, error);
      });
    for (const node of all) {
      if (this.affected.has(node)) await open(node);
      const [then, now] = [this.accessBefore.get(node)!, node.access];
      await grant(node, { ...now, read: then.read || now.read, write: then.write || now.write });
    }
    for (const node of all) await grant(node, node.access);
  }

  private async restore(node: Node): Promise<void> {
    const { nodes } = this.supervisor;
    try {
      await nodes.openInstances(node);
    } catch (error) {
      this.report(node, error);
      // A driver that can reopen still has its last instances.
      if (node.definition.reopen === undefined)
        await nodes.openInstances(node, EngineError.from(error).message);
      else node.readOnly = node.opened.readOnly;
    }
    this.renewClaims();
  }

  private readonly report = (node: Node, error: unknown): void => {
    const { message } = EngineError.from(error, 'The node could not be restored after a failed change');
    this.supervisor.log.error({ node: node.name }, message);
  };

  private inOrder(): Node[] {
    return this.supervisor.nodes.all.filter((node) => this.affected.has(node));
  }
}
