import { parseNbdUri } from '../../config/nbd-uri.js';
import type { OptionsOf } from '../../config/schemas/blockdev.js';
import { loadUriCredentials } from '../../engine/protocols/nbd/uri-credentials.js';
import type { Node, Nodes, Placement } from '../nodes.js';

/** Opens the export that a URI names. Its TLS credentials belong to the node alone, and are no object. */
export async function openNbdUri(
  nodes: Nodes,
  uri: string,
  options: Partial<OptionsOf<'nbd'>>,
  placement: Placement,
): Promise<Node> {
  const { address, exportName, tls } = parseNbdUri(uri);
  const objects = tls && { 'tls-creds': await loadUriCredentials(tls) };
  return nodes.add(
    { ...options, driver: 'nbd', server: address, export: exportName, 'tls-hostname': tls?.hostname },
    { ...placement, objects },
  );
}
