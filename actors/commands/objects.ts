import { EngineError } from '../../config/errors.js';
import { quote } from '../../config/input.js';
import { objectTypeNames, propertiesOf } from '../../config/object-help.js';
import type { objectCommands } from '../../config/schemas/commands/objects.js';
import { evacuate } from '../graph/evacuate.js';
import { DEFAULT_POLL_PROPERTIES, type PollProperties } from '../objects/iothread.js';
import { getProperty, listPath, setProperty } from '../objects/qom.js';
import type { Handlers } from './handler.js';

export const objectHandlers: Handlers<typeof objectCommands> = {
  'object-add': ({ objects }, options) => objects.add(options),

  async 'object-del'(supervisor, { id }) {
    const { objects, threads } = supervisor;
    if (objects.find(id)?.type === 'iothread') await evacuate(supervisor, threads.get(id));
    await objects.remove(id);
  },

  'query-iothreads': ({ objects, threads }) =>
    Promise.all(
      threads.all.map(async (thread) => ({
        id: thread.name,
        'thread-id': await thread.call('threadId'),
        ...((objects.find(thread.name)?.live.value as PollProperties | undefined) ?? DEFAULT_POLL_PROPERTIES),
        'aio-max-batch': 0,
      })),
    ),

  'qom-list-types': (_supervisor, { implements: base = 'object' }) =>
    objectTypeNames()
      .filter((name) => [name, 'object', 'user-creatable'].includes(base))
      .map((name) => ({ name, parent: 'object' })),

  'qom-list-properties'(_supervisor, { typename }) {
    const properties = propertiesOf(typename);
    if (properties !== undefined) return [{ name: 'type', type: 'string' }, ...properties];
    throw new EngineError('ENODEV', `There is no type ${quote(typename)}.`, { qmpClass: 'DeviceNotFound' });
  },

  'qom-list': ({ objects }, { path }) => listPath(objects, path),
  'qom-get': ({ objects }, { path, property }) => getProperty(objects, path, property),
  'qom-set': ({ objects }, { path, property, value }) => setProperty(objects, path, property, value),
};
