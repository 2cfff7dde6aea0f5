import type { OptionsOf } from '../../../config/schemas/blockdev.js';
import { defineStorage } from './definition.js';
import type { LinkSettings } from './link.js';

const LOG_ERRORS = 4;

export const gluster = defineStorage<OptionsOf<'gluster'>>({
  library: 'gluster',
  traits: { isResizable: true, writesAreDurable: false, zeroingUnmaps: false },
  defaultDelaySeconds: 0,
  label({ volume, path, server }) {
    const places = server.map((each) => (each.type === 'unix' ? each.path : `${each.host}:${each.port}`));
    return `${path} in the Gluster volume ${volume} at ${places.join(', ')}`;
  },
  settings: ({ options }) => [
    ['volume', options.volume],
    ['path', options.path],
    ['logfile', options.logfile === '-' ? '/dev/stderr' : (options.logfile ?? '/dev/null')],
    ['debug', options.debug ?? LOG_ERRORS],
    ...options.server.flatMap((each): LinkSettings =>
      each.type === 'unix'
        ? [
            ['port', 0],
            ['unix', each.path],
          ]
        : [
            ['port', each.port],
            ['tcp', each.host],
          ],
    ),
  ],
});
