import { EngineError } from '../../config/errors.js';
import type { Access, DriverDefinition } from './driver.js';
import type { NodeSettings } from './settings.js';

/** Anything that holds a node: an export, an open disk, a parent node. */
export interface NodeUser {
  /** For messages: `export "disk"`. */
  readonly label: string;
}

/** Tells a node's driver what its users now do. It may refuse. */
export type AccessHook = (access: Access) => Promise<void>;

/** A node's place in the graph: its children, its users, and what they may do. It holds no data and no thread. */
export class GraphNode implements NodeUser {
  readonly users = new Map<NodeUser, Access>();
  onAccess: AccessHook | undefined;
  /** Known for certain once the node is open. */
  readOnly: boolean;

  constructor(
    readonly name: string,
    readonly definition: DriverDefinition,
    public settings: NodeSettings,
    public children: Map<string, GraphNode>,
  ) {
    this.readOnly = settings.readOnly;
  }

  get label(): string {
    return `node "${this.name}"`;
  }

  /** All that its users do, taken together. */
  get access(): Access {
    const claims = [...this.users.values()];
    return {
      read: claims.some(({ read }) => read),
      write: this.settings.inactive !== true && claims.some(({ write }) => write),
      exclusive: claims.some(({ exclusive }) => exclusive),
    };
  }

  /** Adds a user or changes what it does, all the way down to the locks on files. A refusal changes nothing. */
  async claim(user: NodeUser, access: Access): Promise<void> {
    this.checkClaim(user, access);
    const previous = this.users.get(user);
    this.users.set(user, access);
    try {
      await this.propagate();
    } catch (error) {
      if (previous === undefined) this.users.delete(user);
      else this.users.set(user, previous);
      await this.propagate();
      throw error;
    }
  }

  async release(user: NodeUser): Promise<void> {
    if (this.users.delete(user)) await this.propagate();
  }

  /** Claims of its children what its driver and its users need. */
  async claimChildren(): Promise<void> {
    if (new Set(this.children.values()).size < this.children.size) {
      throw new EngineError('EINVAL', `Node "${this.name}" names one node as two of its children.`);
    }
    for (const [role, child] of this.children) await child.claim(this, this.accessTo(role));
  }

  /** What it does with one child. */
  accessTo(role: string): Access {
    const { access } = this;
    const wanted = this.definition.childAccess?.(role, access, this.settings) ?? access;
    const fallsBack = this.settings.autoReadOnly && this.children.get(role)!.readOnly;
    return fallsBack ? { ...wanted, write: false } : wanted;
  }

  /** Throws if, after a change, one of its users can no longer do what it does. */
  checkUsers(): void {
    for (const [user, access] of this.users) this.checkClaim(user, access);
  }

  /** The users, other than nodes, whose requests can reach this node. */
  endUsers(): Set<NodeUser> {
    const users = [...this.users.keys()];
    return new Set(users.flatMap((user) => (user instanceof GraphNode ? [...user.endUsers()] : [user])));
  }

  private async propagate(): Promise<void> {
    await this.claimChildren();
    await this.onAccess?.(this.access);
  }

  /** An overlay that nobody reads has no objection to a writer. Whoever comes to read it is refused instead. */
  private excludes(holder: NodeUser, held: Access, writer: NodeUser, wanted: Access): boolean {
    if (!held.exclusive || !wanted.write) return false;
    const isOverlay = holder instanceof GraphNode && holder.children.get('backing') === this;
    if (!isOverlay) return true;
    const isSpared = wanted.sparesOverlays === true && writer instanceof GraphNode && writer.liesOn(holder);
    return !isSpared && holder.endUsers().size > 0;
  }

  private liesOn(node: GraphNode): boolean {
    return [...this.children.values()].some((child) => child === node || child.liesOn(node));
  }

  private checkClaim(user: NodeUser, access: Access): void {
    if (this.settings.inactive === true && user instanceof GraphNode && user.settings.inactive !== true) {
      throw new EngineError(
        'EINVAL',
        `Node "${this.name}" is inactive, so it cannot lie beneath the active ${user.label}. Use blockdev-set-active.`,
      );
    }
    if (access.write && this.readOnly) {
      throw new EngineError(
        'EROFS',
        `Node "${this.name}" is read-only, so ${user.label} cannot write to it. ` +
          'Use it read-only, or send writes to a temporary overlay with --snapshot.',
      );
    }
    for (const [other, held] of this.users) {
      if (
        other !== user &&
        (this.excludes(other, held, user, access) || this.excludes(user, access, other, held))
      ) {
        throw new EngineError(
          'EBUSY',
          `Node "${this.name}" is in use by ${other.label}, which conflicts with ${user.label}.`,
        );
      }
    }
  }
}
