import { EngineError } from '../../config/errors.js';
import type { BitmapReference } from '../../config/schemas/bitmaps.js';
import type { Attachment } from '../attachment.js';
import { filteredBy } from '../jobs/chain.js';
import type { Node } from '../node.js';
import type { Nodes } from '../nodes.js';
import { type Bitmap, findBitmap, getBitmap } from './bitmap.js';

/** A bare name is also sought beneath filters and in the backing chain. The bitmap becomes busy. */
export function holdBitmap(nodes: Nodes, user: Attachment, reference: BitmapReference): Bitmap {
  const bitmap =
    typeof reference === 'string'
      ? (seek(user.node, reference) ?? getBitmap(user.node, reference))
      : getBitmap(nodes.get(reference.node), reference.name);
  bitmap.check('read');
  if (!user.options.writable && bitmap.bits.recording && !bitmap.node.opened.readOnly) {
    throw new EngineError(
      'EINVAL',
      `${bitmap.label} is still recording, so a read-only export cannot offer it. Disable it, or export a copy.`,
    );
  }
  bitmap.users.add(user);
  return bitmap;
}

function seek(node: Node, name: string): Bitmap | undefined {
  const below = filteredBy(node) ?? node.children.get('backing');
  return findBitmap(node, name) ?? (below && seek(below, name));
}
