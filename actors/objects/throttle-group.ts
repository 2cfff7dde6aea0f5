import { EngineError } from '../../config/errors.js';
import {
  type LimitName,
  MAX_THROTTLE_VALUE,
  type ThrottleGroupOptions,
  throttleLimits,
} from '../../config/schemas/throttle.js';
import { parseStrict } from '../../config/validate.js';
import { BUCKET_NAMES, Buckets } from '../../engine/filters/throttle/buckets.js';
import { MAX_GROUP_NODES, type ThrottleGroup } from '../../engine/filters/throttle/driver.js';
import { FairShare } from '../../engine/filters/throttle/fair-share.js';
import type { ObjectType, Property } from './object.js';

type Limits = Record<LimitName, number>;

const LIMIT_NAMES = Object.keys(throttleLimits.shape) as LimitName[];

export const createThrottleGroup: ObjectType<ThrottleGroupOptions, ThrottleGroup> = ({ options }) => {
  const buckets = new Buckets();
  let limits: Limits;
  const apply = (next: Limits): void => {
    const problem = findProblem(next);
    if (problem !== undefined) throw new EngineError('EINVAL', `Throttle group "${options.id}": ${problem}.`);
    buckets.configure((limits = next));
  };
  const initial = (name: LimitName): number =>
    options[`x-${name}`] ?? options.limits?.[name] ?? (name.endsWith('-length') ? 1 : 0);
  apply(Object.fromEntries(LIMIT_NAMES.map((name) => [name, initial(name)])) as Limits);

  const properties: Record<string, Property> = {
    limits: {
      type: 'ThrottleLimits',
      get: () => ({ ...limits }),
      set(value) {
        apply({ ...limits, ...parseStrict(throttleLimits, value, 'limits') });
      },
    },
  };
  for (const name of LIMIT_NAMES) properties[`x-${name}`] = { type: 'int', get: () => limits[name] };
  const value = { bucketMemory: buckets.memory, shareMemory: FairShare.createMemory(MAX_GROUP_NODES) };
  return { value, properties };
};

function findProblem(limits: Limits): string | undefined {
  for (const name of BUCKET_NAMES) {
    const [rate, max, seconds] = [limits[name], limits[`${name}-max`], limits[`${name}-max-length`]];
    const total = name.startsWith('bps') ? 'bps-total' : 'iops-total';
    if (name !== total && rate > 0 && limits[total] > 0) return `${name} and ${total} exclude each other`;
    if (seconds === 0) return `${name}-max-length must be at least 1`;
    if (seconds > 1 && max === 0) return `${name}-max-length needs ${name}-max`;
    if (max * seconds > MAX_THROTTLE_VALUE) return `${name}-max times its length must be at most 10^15`;
    if (max > 0 && rate === 0) return `${name}-max needs ${name}`;
    if (max > 0 && max < rate) return `${name}-max must be at least ${name}`;
  }
  return undefined;
}
