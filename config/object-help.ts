// The types of object and their properties, for `--object help` and `qom-list-properties`.
import * as z from 'zod';
import { type Schema, shapeOf, unwrap, variantsOf } from './introspect.js';
import { objectOptions } from './schemas/object.js';

export interface PropertyInfo {
  name: string;
  type: string;
  description?: string;
}

export function objectTypeNames(): string[] {
  return [...variantsOf(objectOptions).keys()].sort();
}

/** Undefined if there is no such type. */
export function propertiesOf(type: string): PropertyInfo[] | undefined {
  const schema = variantsOf(objectOptions).get(type);
  if (schema === undefined) return undefined;
  return [...shapeOf(unwrap(schema).core as z.ZodObject)]
    .filter(([name]) => name !== 'qom-type' && name !== 'id')
    .sort(([left], [right]) => (left < right ? -1 : 1))
    .map(([name, field]) => ({ name, type: typeOf(field), description: unwrap(field).hints.description }));
}

function typeOf(field: Schema): string {
  const { core } = unwrap(field);
  if (core instanceof z.ZodEnum) return core.options.join('|');
  const { type } = core._zod.def;
  return ({ number: 'int', boolean: 'bool', array: 'list' } as Partial<Record<string, string>>)[type] ?? type;
}
