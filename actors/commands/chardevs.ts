import { EngineError } from '../../config/errors.js';
import { variantsOf } from '../../config/introspect.js';
import { type ChardevOptions, chardevOptions } from '../../config/schemas/chardev.js';
import type { ChardevBackend, chardevCommands } from '../../config/schemas/commands/chardevs.js';
import { decodeBase64 } from '../base64.js';
import { RingChardev } from '../chardevs/ring.js';
import type { Supervisor } from '../supervisor.js';
import type { Handlers } from './handler.js';

export const chardevHandlers: Handlers<typeof chardevCommands> = {
  'chardev-add': ({ chardevs }, { id, backend }) => chardevs.add(flatten(id, backend)),
  'chardev-change': ({ chardevs }, { id, backend }) => chardevs.change(flatten(id, backend)),
  'chardev-remove': ({ chardevs }, { id }) => chardevs.remove(id),
  // A break means nothing to a QMP monitor, which is the only user that a chardev can have.
  'chardev-send-break': ({ chardevs }, { id }) => chardevs.get(id),
  'query-chardev': ({ chardevs }) => chardevs.list(),
  'query-chardev-backends': () => [...variantsOf(chardevOptions).keys()].map((name) => ({ name })),

  'ringbuf-read': (supervisor, { device, size, format }) =>
    ringOf(supervisor, device).take(size).toString(format),

  'ringbuf-write'(supervisor, { device, data, format }) {
    ringOf(supervisor, device).put(format === 'base64' ? decodeBase64(data, '"data"') : Buffer.from(data));
  },
};

function ringOf({ chardevs }: Supervisor, id: string): RingChardev {
  const chardev = chardevs.get(id);
  if (chardev instanceof RingChardev) return chardev;
  throw new EngineError('EINVAL', `Chardev "${id}" is not a ringbuf.`);
}

/** QMP nests what the command line spells flat, and gives `server` and `wait` the opposite defaults. */
function flatten(id: string, backend: ChardevBackend): ChardevOptions {
  if (backend.type === 'file') {
    const { out, append } = backend.data;
    return { backend: 'file', id, path: out, 'input-path': backend.data.in, append };
  }
  if (backend.type !== 'socket') return { backend: backend.type, id, ...backend.data };
  const { addr, server = true, wait = server ? false : undefined, ...rest } = backend.data;
  const address = addr.type === 'fd' ? { fd: Number(addr.data.str) } : addr.data;
  return { backend: 'socket', id, server, wait, ...rest, ...address };
}
