import { EngineError } from '../../config/errors.js';
import { Node } from '../node.js';

export function parentsOf(node: Node): Node[] {
  return [...node.users.keys()].filter((user) => user instanceof Node);
}

export function withAncestors(nodes: Iterable<Node>): Set<Node> {
  const found = new Set(nodes);
  for (const node of found) for (const parent of parentsOf(node)) found.add(parent);
  return found;
}

/** The nodes and all beneath them. It keeps their order where it can, and refuses a cycle. */
export function childrenFirst(nodes: Iterable<Node>): Node[] {
  const sorted = new Set<Node>();
  const entered = new Set<Node>();
  const visit = (node: Node): void => {
    if (sorted.has(node)) return;
    if (entered.has(node)) throw new EngineError('ELOOP', `Node "${node.name}" would lie beneath itself.`);
    entered.add(node);
    node.children.forEach(visit);
    sorted.add(node);
  };
  for (const node of nodes) visit(node);
  return [...sorted];
}

/**
 * A file on FUSE may be one of this engine's own exports. Flushing it while that export is drained would never end,
 * so unrelated nodes are not drained together with it.
 */
export function checkDrainableTogether(nodes: Node[]): void {
  if (nodes.length < 2) return;
  const isOnFuse = ({ opened }: Node): boolean =>
    (opened.shared as { onFuse?: boolean } | undefined)?.onFuse === true;
  const file = childrenFirst(withAncestors(nodes)).find(isOnFuse);
  if (file === undefined) return;
  const related = withAncestors([file]);
  if (nodes.every((node) => related.has(node))) return;
  throw new EngineError(
    'EDEADLK',
    `Node "${file.name}" lies on a FUSE mount. Change it apart from other nodes.`,
  );
}
