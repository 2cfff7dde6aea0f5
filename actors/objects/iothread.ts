import { iothreadOptions, type IothreadOptions } from '../../config/schemas/object.js';
import { parseStrict } from '../../config/validate.js';
import { DEFAULT_POLLING, type PollSettings } from '../../engine/aio/poll-budget.js';
import type { ObjectType, Property } from './object.js';

/** As in QEMU, a factor of 0 asks for the default. */
export type PollProperties = Record<'poll-max-ns' | 'poll-grow' | 'poll-shrink', number>;

export const DEFAULT_POLL_PROPERTIES: PollProperties = {
  'poll-max-ns': DEFAULT_POLLING.maxNs,
  'poll-grow': 0,
  'poll-shrink': 0,
};

/** Its value is its live `PollProperties`. */
export const createIothread: ObjectType<IothreadOptions, PollProperties> = async ({ options, threads }) => {
  const value = {
    'poll-max-ns': options['poll-max-ns'] ?? DEFAULT_POLLING.maxNs,
    'poll-grow': options['poll-grow'] ?? 0,
    'poll-shrink': options['poll-shrink'] ?? 0,
  };
  const thread = await threads.add(options.id, pollingFor(value));
  const property = (name: keyof PollProperties): [string, Property] => [
    name,
    {
      type: 'int',
      get: () => value[name],
      async set(input): Promise<void> {
        const number = parseStrict(iothreadOptions.shape[name].unwrap(), input, name);
        await thread.setPolling(pollingFor({ ...value, [name]: number }));
        value[name] = number;
      },
    },
  ];
  const properties = Object.fromEntries((Object.keys(value) as (keyof PollProperties)[]).map(property));
  return { value, properties, close: () => threads.remove(options.id) };
};

function pollingFor(properties: PollProperties): PollSettings {
  return {
    maxNs: properties['poll-max-ns'],
    grow: properties['poll-grow'] || DEFAULT_POLLING.grow,
    shrink: properties['poll-shrink'] || DEFAULT_POLLING.shrink,
  };
}
