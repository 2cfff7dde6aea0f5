import { Attachment } from '../attachment.js';
import type { Node, NodeConfig } from '../node.js';
import { childrenFirst, parentsOf } from './order.js';
import type { GraphChange } from './reconfigure.js';

/** The change that gives all users of each first node the second instead, except those that would make a cycle. */
export function replacement(...pairs: [from: Node, to: Node][]): GraphChange {
  const nodes = new Map<Node, Pick<NodeConfig, 'children'>>();
  const moves = new Map<Attachment, Node>();
  for (const [from, to] of pairs) {
    const beneath = childrenFirst([to]);
    for (const parent of parentsOf(from).filter((node) => !beneath.includes(node))) {
      const children = [...(nodes.get(parent) ?? parent).children];
      nodes.set(parent, { children: new Map(children.map(([role, is]) => [role, is === from ? to : is])) });
    }
    for (const user of from.users.keys()) if (user instanceof Attachment) moves.set(user, to);
  }
  return { nodes, moves };
}
