import { closeSync } from 'node:fs';
import { EngineError } from '../config/errors.js';
import { parseNbdUri } from '../config/nbd-uri.js';
import { AioContext } from '../engine/aio/context.js';
import { Doorbell } from '../engine/aio/doorbell.js';
import { NO_POLLING } from '../engine/aio/poll-budget.js';
import { describeAddress } from '../engine/net/address.js';
import { listExports, type ServerListing } from '../engine/protocols/nbd/list.js';
import { loadUriCredentials } from '../engine/protocols/nbd/uri-credentials.js';

/** Asks the server that a URI names for its exports, from the calling thread and without an engine. */
export async function listServer(uri: string): Promise<ServerListing> {
  const { address, exportName, tls } = parseNbdUri(uri);
  const server = { address, credentials: tls && (await loadUriCredentials(tls)), hostname: tls?.hostname };
  const doorbell = new Doorbell().install();
  const aio = new AioContext(doorbell, NO_POLLING);
  try {
    return await listExports(aio, server, exportName);
  } catch (error) {
    throw EngineError.from(error, `Cannot list the exports at ${describeAddress(address)}`);
  } finally {
    aio.close();
    closeSync(doorbell.eventFd);
  }
}
