// A node that is opened again during an outage goes on from what it knew, as if it had just lost its connection.
import { EngineError, hasCode } from '../../../config/errors.js';
import type { DriverContext } from '../../block/driver.js';
import { ConnectionLost, type Link } from './session.js';

/** A session's first connection, where there is none. Its first request connects. */
export const NO_LINK: Link<unknown, never> = {
  isLost: true,
  ended: Promise.resolve(),
  send: () => Promise.reject(new ConnectionLost('EIO', 'there is no connection')),
  close: () => Promise.resolve(),
};

/**
 * Rethrows the `error` of a node's first attempt to connect, unless the node can go on from its `previous` state.
 * It cannot if it was to become writable and the server has said no.
 */
export function tolerateOutage(
  { previous, settings, thread, name }: DriverContext<unknown>,
  error: unknown,
): void {
  if (previous === undefined) throw error;
  const becomesWritable = (previous as { readOnly?: boolean }).readOnly === true && !settings.readOnly;
  if (becomesWritable && hasCode(error, 'EACCES', 'EPERM', 'EROFS')) throw error;
  thread.log.warn(
    { node: name },
    EngineError.from(error, 'The node is open again, without its server').message,
  );
}

/** For a node that goes on without its server. One that may have fallen back to read-only stays so. */
export function staysReadOnly(
  { settings }: DriverContext<unknown>,
  previous: { readOnly: boolean },
): boolean {
  return settings.readOnly || (settings.autoReadOnly && previous.readOnly);
}
