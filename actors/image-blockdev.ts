import type { ConfiguredExport } from '../config/schemas/engine.js';
import type { IoThreadHandle } from './iothread-handle.js';
import type { Node } from './node.js';
import type { Nodes } from './nodes.js';
import type { Objects } from './objects/registry.js';

/** The node that a configured export serves: the one it names or its `image`, with a partition and an overlay on top. */
export async function nodeForExport(
  { nodes, objects }: { nodes: Nodes; objects: Objects },
  configured: ConfiguredExport,
  home: IoThreadHandle | undefined,
): Promise<Node> {
  const { image, format, cache, writable, partition, snapshot = false } = configured;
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
    const keySecret = configured['key-secret'];
    const encryption = keySecret === undefined ? undefined : await import('./images/encryption.js');
    const placement = {
      standalone: false,
      home,
      objects: encryption?.offering(encryption.readSecret(objects, keySecret!)),
    };
    node = await openImage(nodes, { filename: image, format }, options, placement);
    await encryption?.requireEncrypted(node, image);
  }
  if (partition !== undefined) {
    const options = {
      driver: 'partition',
      file: node.name,
      partition,
      'sector-size': configured['sector-size'],
      'read-only': !writable || snapshot,
      discard: 'unmap',
    } as const;
    node = await nodes.add(options, { standalone: false, home: node.home });
  }
  return snapshot ? (await import('./images/overlay.js')).openTemporaryOverlay(nodes, node) : node;
}
