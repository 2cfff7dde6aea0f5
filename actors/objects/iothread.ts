import type { IothreadOptions } from '../../config/schemas/object.js';
import { fixed, type ObjectType } from './object.js';

export const createIothread: ObjectType<IothreadOptions> = async ({ options, threads }) => {
  await threads.add(options);
  return { value: undefined, properties: { 'poll-max-ns': fixed('int', options['poll-max-ns']) } };
};
