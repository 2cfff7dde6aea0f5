import type { exportCommands } from '../../config/schemas/commands/exports.js';
import type { Handlers } from './handler.js';

export const exportHandlers: Handlers<typeof exportCommands> = {
  'block-export-add': ({ exports }, options) => exports.add(options),
  'block-export-del': ({ exports }, { id, mode }) => {
    if (mode === 'safe') exports.checkUnused(id);
    return exports.remove(id);
  },
  'query-block-exports': ({ exports }) => exports.list(),
};
