import { EngineError } from '../../config/errors.js';
import type { ImageEditor } from '../../engine/block/image-editor.js';
import type { Remote } from '../../engine/exports/export.js';
import type { Node } from '../node.js';

/** `purpose` completes "it cannot": "store bitmaps". Use the editor only while the node is drained. */
export function editorOf(node: Node, purpose: string): Remote<ImageEditor> {
  if (!node.opened.editable) {
    const { driver } = node.spec.options;
    throw new EngineError(
      'ENOTSUP',
      `Node "${node.name}" has the driver ${driver}, so it cannot ${purpose}. Only qcow2 can.`,
    );
  }
  return { call: (method, ...args) => node.home.call('editImage', node.spec.id, method, args) as never };
}
