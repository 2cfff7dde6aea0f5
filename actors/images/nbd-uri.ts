import { parseNbdUri } from '../../config/nbd-uri.js';
import type { OptionsOf } from '../../config/schemas/blockdev.js';
import { encodePath, formatAuthority, type UriScheme } from '../../config/uri.js';

/** A URI's TLS credentials belong to the node alone, and are no object. */
export const nbdScheme: UriScheme<OptionsOf<'nbd'>> = {
  names: ['nbd', 'nbd+tcp', 'nbd+unix', 'nbds', 'nbds+tcp', 'nbds+unix'],
  parse(uri) {
    const { address, exportName, tls } = parseNbdUri(uri);
    return {
      options: { driver: 'nbd', server: address, export: exportName, 'tls-hostname': tls?.hostname },
      async loadObjects() {
        if (tls === undefined) return {};
        const { loadUriCredentials } = await import('../../engine/protocols/nbd/uri-credentials.js');
        return { 'tls-creds': await loadUriCredentials(tls) };
      },
    };
  },
  format({ server, export: name = '' }) {
    if (server.type === 'fd') return undefined;
    return server.type === 'unix'
      ? `nbd+unix:///${encodePath(name)}?socket=${encodePath(server.path)}`
      : `nbd://${formatAuthority(server.host, server.port)}/${encodePath(name)}`;
  },
};
