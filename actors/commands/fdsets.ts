import { EngineError } from '../../config/errors.js';
import type { fdsetCommands } from '../../config/schemas/commands/fdsets.js';
import type { Handlers } from './handler.js';

export const fdsetHandlers: Handlers<typeof fdsetCommands> = {
  'add-fd'({ fdsets }, { 'fdset-id': id, opaque }, caller) {
    const fd = caller?.takeDescriptor();
    if (fd === undefined) {
      throw new EngineError('EBADF', 'add-fd needs a descriptor, sent with SCM_RIGHTS over a unix socket.');
    }
    return { 'fdset-id': fdsets.add(opaque === undefined ? { fd } : { fd, opaque }, id), fd };
  },

  'remove-fd'({ fdsets }, { 'fdset-id': id, fd }) {
    fdsets.remove(id, fd);
  },

  'query-fdsets': ({ fdsets }) => fdsets.list(),
};
