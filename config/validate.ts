import type { z } from 'zod';
import { Coercer } from './coerce.js';
import { readValue } from './input.js';
import { Place } from './place.js';

/**
 * Checks QMP-typed arguments and fills in their defaults. Nothing is converted: a size is a number, a switch is a
 * boolean, and a path stays as given. `what` names the command in the `EINVAL` error.
 */
export function parseStrict<Output>(schema: z.ZodType<Output>, value: unknown, what: string): Output {
  const origin = { label: what, directory: '' };
  return new Coercer(true).parse(schema, readValue(value, origin), new Place(origin, 'the request'));
}
