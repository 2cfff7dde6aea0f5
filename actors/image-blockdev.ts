import type { ConfiguredExport } from '../config/schemas/engine.js';
import type { IoThreadHandle } from './iothread-handle.js';
import type { Node, Nodes } from './nodes.js';

/** The node that a configured export serves: the one it names or its `image`, under an overlay if it asks for one. */
export async function nodeForExport(
  nodes: Nodes,
  configured: ConfiguredExport,
  home: IoThreadHandle | undefined,
): Promise<Node> {
  const { image, format, cache, writable, snapshot = false } = configured;
  let node: Node;
  if (image === undefined) {
    node = nodes.get(configured['node-name']!);
  } else {
    const { openImage } = await import('./images/chain.js');
    const options = {
      'read-only': !writable || snapshot,
      'force-share': configured['force-share'],
      discard: 'unmap',
      cache,
    } as const;
    node = await openImage(nodes, { filename: image, format }, options, { standalone: false, home });
  }
  return snapshot ? (await import('./images/overlay.js')).openTemporaryOverlay(nodes, node) : node;
}
