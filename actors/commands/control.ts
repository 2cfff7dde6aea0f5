import { EngineError } from '../../config/errors.js';
import type { controlCommands } from '../../config/schemas/commands/control.js';
import { events } from '../../config/schemas/commands/events.js';
import { commands } from '../../config/schemas/commands/index.js';
import { describeInterface } from '../monitor/introspection.js';
import { VERSION } from '../monitor/version.js';
import type { Handlers } from './handler.js';

export const controlHandlers: Handlers<typeof controlCommands> = {
  // A monitor answers the first one itself.
  qmp_capabilities() {
    throw new EngineError('ENOSYS', 'Capabilities negotiation is already complete, command ignored', {
      qmpClass: 'CommandNotFound',
    });
  },

  quit(supervisor) {
    // Closing waits for this command to end. `Engine.closed` reports how it went.
    supervisor.close().catch(() => undefined);
  },

  'x-kill-iothread'({ threads, recovery }, { id, how, counted }) {
    const thread = threads.all.find(({ name }) => name === id) ?? threads.get(id);
    if (!counted) recovery.excused.add(thread.life);
    if (how === 'terminate') thread.life.kill();
    else thread.call('die', how).catch(() => undefined);
  },

  'query-version': () => structuredClone(VERSION),
  'query-commands': () => Object.keys(commands).map((name) => ({ name })),
  'query-qmp-schema': () => describeInterface(commands, events),
};
