import { EngineError } from '../../config/errors.js';
import type { Node, NodeConfig } from '../node.js';
import { runAll } from '../steps.js';
import { type GraphOwner, reconfigure } from './reconfigure.js';

/**
 * For `reconfigure`. The files that a node needs become writable with it. They become read-only with it only if they
 * came inline and serve it alone.
 */
export function readOnlyChanges(node: Node, readOnly: boolean): Map<Node, Partial<NodeConfig>> {
  const changes = new Map<Node, Partial<NodeConfig>>();
  const visit = (visited: Node): void => {
    const { options, settings } = visited.config;
    if (settings.readOnly !== readOnly) {
      if (settings.forceShare) {
        throw new EngineError('EROFS', `Node "${visited.name}" has force-share=on, so it cannot be written.`);
      }
      changes.set(visited, {
        settings: { ...settings, readOnly },
        options: 'read-only' in options ? { ...options, 'read-only': readOnly } : options,
      });
    }
    for (const [role, child] of visited.children) {
      if (role !== 'backing' && (!readOnly || (!child.standalone && child.users.size === 1))) visit(child);
    }
  };
  visit(node);
  return changes;
}

export async function setReadOnly(supervisor: GraphOwner, node: Node, readOnly: boolean): Promise<void> {
  const nodes = readOnlyChanges(node, readOnly);
  if (nodes.size > 0) await reconfigure(supervisor, { nodes });
}

/** Makes a node writable for `action`, and then puts it back as it was. */
export async function whileWritable(
  supervisor: GraphOwner,
  node: Node,
  action: () => Promise<void>,
): Promise<void> {
  const changes = readOnlyChanges(node, false);
  if (changes.size === 0) return action();
  const before = [...changes.keys()].map((changed) => {
    const { options, settings } = changed.config;
    return [changed, { options, settings }] as const;
  });
  await reconfigure(supervisor, { nodes: changes });
  await runAll([action, () => reconfigure(supervisor, { nodes: new Map(before) })]);
}
