// An inactive node is one that another process may own for now, as during a migration: it writes nothing, and locks
// nothing against others. Activating it opens it afresh, so that it trusts nothing that it read before.
import { EngineError } from '../../config/errors.js';
import type { NodeUser } from '../../engine/block/graph.js';
import { Attachment } from '../attachment.js';
import type { Node } from '../node.js';
import { orUndo } from '../steps.js';
import { checkDrainableTogether, childrenFirst, parentsOf } from './order.js';
import { type GraphOwner, reconfigure } from './reconfigure.js';

/** Activates a node for `action`, and takes that back if it fails. */
export async function activateFor(
  supervisor: GraphOwner,
  node: Node,
  action: () => Promise<void>,
): Promise<void> {
  const woken = childrenFirst([node]).filter(({ settings }) => settings.inactive);
  await activate(supervisor, [node]);
  await orUndo(action, () => setInactive(supervisor, [node], woken, true));
}

/** Also activates all beneath them. */
export function activate(supervisor: GraphOwner, nodes: Node[]): Promise<void> {
  return setInactive(
    supervisor,
    nodes,
    childrenFirst(nodes).filter(({ settings }) => settings.inactive),
    false,
  );
}

/** Also inactivates all beneath them that no other active node has as a child. */
export function inactivate(supervisor: GraphOwner, nodes: Node[]): Promise<void> {
  const chosen = new Set<Node>();
  for (const node of childrenFirst(nodes)
    .reverse()
    .filter(({ settings }) => !settings.inactive)) {
    const parent = parentsOf(node).find((other) => !other.settings.inactive && !chosen.has(other));
    if (parent !== undefined && !nodes.includes(node)) continue;
    const user = parent ?? [...node.users.keys()].find(needsActiveNode);
    if (user !== undefined) {
      throw new EngineError(
        'EBUSY',
        `Node "${node.name}" cannot become inactive: it is in use by ${user.label}.`,
      );
    }
    chosen.add(node);
  }
  return setInactive(supervisor, nodes, [...chosen], true);
}

function needsActiveNode(user: NodeUser): boolean {
  return user instanceof Attachment && !user.allowsInactive;
}

async function setInactive(
  supervisor: GraphOwner,
  named: Node[],
  nodes: Node[],
  inactive: boolean,
): Promise<void> {
  if (nodes.length === 0) return;
  checkDrainableTogether(named);
  const changes = nodes.map((node) => [node, { settings: { ...node.config.settings, inactive } }] as const);
  await reconfigure(supervisor, { nodes: new Map(changes) });
}
