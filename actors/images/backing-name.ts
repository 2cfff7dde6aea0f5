import { EngineError } from '../../config/errors.js';
import { publicName } from '../../config/uri.js';
import { whileDrained } from '../attachment.js';
import { whileWritable } from '../graph/read-only.js';
import type { GraphOwner } from '../graph/reconfigure.js';
import type { Node } from '../node.js';
import { editorOf } from './editor.js';

/** Changes the backing file that a node's image names, durably and all at once. Its children stay as they are. */
export async function changeBackingName(
  supervisor: GraphOwner,
  node: Node,
  name: string | undefined,
  format: string | undefined,
): Promise<void> {
  const editor = editorOf(node, 'change the name of its backing file');
  if (name?.includes('\0')) throw new EngineError('EINVAL', "A backing file's name cannot hold a zero byte.");
  await whileWritable(supervisor, node, () =>
    whileDrained([node], () => editor.call('setBackingName', name ? publicName(name) : undefined, format)),
  );
}
