import type { Outcome } from '../../native/index.js';
import type { IoBuffer } from './buffer.js';

/**
 * A connection, plain or encrypted. One receive and one send may be in flight at a time. Neither rejects, and
 * neither touches its buffers once it has resolved.
 */
export interface Stream {
  /** Resolves to how many bytes it put at the start of `buffer`, to 0 at the end, or to a negated errno. */
  receive(buffer: IoBuffer): Promise<Outcome>;
  /** Sends all of `parts`, none of which is empty, and may change the array. Resolves to 0 or a negated errno. */
  send(parts: IoBuffer[]): Promise<Outcome>;
  /** Makes the operations in flight, and all later ones, fail soon. It may be called again. */
  close(): void;
}
