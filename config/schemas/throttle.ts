import * as z from 'zod';
import { identifier } from './values.js';

export const MAX_THROTTLE_VALUE = 1e15;

const UNITS = { bps: 'bytes', iops: 'requests' };
const DIRECTIONS = { total: 'read and written', read: 'read', write: 'written' };

type Bucket = `${keyof typeof UNITS}-${keyof typeof DIRECTIONS}`;
export type LimitName = `${Bucket}${'' | '-max' | '-max-length'}` | 'iops-size';

const count = z.int().min(0).max(MAX_THROTTLE_VALUE);
const bytes = count.meta({ text: 'size' });

const limitShape = Object.fromEntries([
  ...Object.entries(UNITS).flatMap(([unit, what]) =>
    Object.entries(DIRECTIONS).flatMap(([direction, how]) => {
      const rate = (unit === 'bps' ? bytes : count).optional();
      const name = `${unit}-${direction}`;
      return [
        [name, rate.describe(`The most ${what} ${how} in a second (default: 0, no limit)`)],
        [`${name}-max`, rate.describe('The same during a burst')],
        [`${name}-max-length`, count.optional().describe('The seconds that a burst may last (default: 1)')],
      ];
    }),
  ),
  ['iops-size', bytes.optional().describe('A larger request counts as several of this size')],
]) as Record<LimitName, z.ZodOptional<z.ZodInt>>;

const shortShape = Object.fromEntries(
  Object.entries(limitShape).map(([name, schema]) => [
    `x-${name}`,
    schema.describe(`The same as limits.${name}`),
  ]),
) as Record<`x-${LimitName}`, z.ZodOptional<z.ZodInt>>;

export const throttleLimits = z.strictObject(limitShape);

export const throttleGroupOptions = z.strictObject({
  'qom-type': z.literal('throttle-group'),
  id: identifier
    .meta({ defines: ['object', 'throttle-group'] })
    .describe('The name that throttle nodes refer to'),
  limits: throttleLimits.optional(),
  ...shortShape,
});

export type ThrottleLimits = z.infer<typeof throttleLimits>;
export type ThrottleGroupOptions = z.infer<typeof throttleGroupOptions>;
