import { EngineError } from '../../config/errors.js';
import type { nbdCommands } from '../../config/schemas/commands/nbd.js';
import { nbdExportOptions } from '../../config/schemas/export.js';
import { flattenAddress } from '../../config/schemas/socket.js';
import { parseStrict } from '../../config/validate.js';
import { startNbdServer } from '../nbd-server.js';
import { runAll } from '../steps.js';
import type { Handlers } from './handler.js';

export const nbdHandlers: Handlers<typeof nbdCommands> = {
  'nbd-server-start': (supervisor, options) =>
    startNbdServer(supervisor, { ...options, addr: flattenAddress(options.addr) }),

  async 'nbd-server-stop'({ exports }) {
    const server = exports.requireNbdServer();
    const served = exports.list().filter(({ type }) => type === 'nbd');
    await runAll([
      ...served.map(
        ({ id }) =>
          () =>
            exports.remove(id),
      ),
      () => server.stop(),
    ]);
  },

  async 'nbd-server-add'({ exports, nodes }, { device, name = device, writable, ...rest }) {
    // As in QEMU, this older command serves a read-only node read-only instead of refusing it.
    const options = { name, writable: writable && !nodes.get(device).readOnly };
    const input = { type: 'nbd', id: name, 'node-name': device, ...options, ...rest };
    await exports.add(parseStrict(nbdExportOptions, input, 'nbd-server-add'));
  },

  async 'nbd-server-remove'({ exports }, { name, mode }) {
    if (exports.list().some(({ id, type }) => id === name && type !== 'nbd')) {
      throw new EngineError('EINVAL', `Export "${name}" is not an NBD export.`);
    }
    if (mode === 'safe') exports.checkUnused(name);
    await exports.remove(name);
  },
};
