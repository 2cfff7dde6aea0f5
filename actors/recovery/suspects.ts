// Which parts of the graph a dead IOThread may have left in the middle of something.
import { type Attachment, attachmentsOf } from '../attachment.js';
import { childrenFirst, parentsOf, withAncestors } from '../graph/order.js';
import type { IoThreadHandle } from '../iothread-handle.js';
import type { Node } from '../node.js';

function residentsOf(nodes: readonly Node[], thread: IoThreadHandle): Node[] {
  return nodes.filter(({ home, config }) => home === thread || config.home === thread);
}

/** The users that the thread served, and those whose requests can reach a node that it was home to. */
export function dependentsOf(nodes: readonly Node[], thread: IoThreadHandle): Attachment[] {
  const served = attachmentsOf(nodes).filter(({ threads }) => threads.includes(thread));
  return [...served, ...attachmentsOf(residentsOf(nodes, thread))];
}

/** The nodes that it could have been changing, and those that must be opened again. */
export function suspectsOf(nodes: readonly Node[], thread: IoThreadHandle): Node[] {
  const residents = residentsOf(nodes, thread);
  const served = attachmentsOf(nodes).filter(({ threads }) => threads.includes(thread));
  const reached = childrenFirst([...residents, ...served.map(({ node }) => node)]);
  const written = reached.filter(({ readOnly }) => !readOnly);
  return [...new Set([...served.map(({ node }) => node), ...written, ...withAncestors(residents)])];
}

/** The thread may have changed any byte without recording it, and a lost write changes bytes back. */
export function markAllDirty(nodes: readonly Node[]): void {
  for (const { bitmaps, size } of nodes.filter(({ access }) => access.write)) {
    for (const { bits } of bitmaps) if (bits.recording) bits.set(0, size);
  }
}

/** Splits the graph into parts that have no node in common. Each keeps the order of `nodes`. */
export function componentsOf(nodes: readonly Node[]): Node[][] {
  const componentOf = new Map<Node, Node[]>();
  for (const node of nodes) {
    if (!componentOf.has(node)) {
      const [component, found] = [[] as Node[], new Set([node])];
      for (const member of found) {
        componentOf.set(member, component);
        for (const neighbour of [...member.children.values(), ...parentsOf(member)]) found.add(neighbour);
      }
    }
    componentOf.get(node)!.push(node);
  }
  return [...new Set(componentOf.values())];
}
