import type { objectCommands } from '../../config/schemas/commands/objects.js';
import { getProperty, listPath, setProperty } from '../objects/qom.js';
import type { Handlers } from './handler.js';

export const objectHandlers: Handlers<typeof objectCommands> = {
  'object-add': ({ objects }, options) => objects.add(options),
  'object-del': ({ objects }, { id }) => objects.remove(id),
  'qom-list': ({ objects }, { path }) => listPath(objects, path),
  'qom-get': ({ objects }, { path, property }) => getProperty(objects, path, property),
  'qom-set': ({ objects }, { path, property, value }) => setProperty(objects, path, property, value),
};
