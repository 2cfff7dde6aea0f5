import * as z from 'zod';
import { choicesOf, isRequired, shapeOf, unwrap, variantsOf, type Schema } from './introspect.js';
import { blockdevOptions } from './schemas/blockdev.js';
import { chardevOptions, monitorOptions } from './schemas/chardev.js';
import { configuredExport, engineConfig } from './schemas/engine.js';
import { objectOptions } from './schemas/object.js';

// The options as tables, for `--help` and the manual.

export interface OptionRow {
  key: string;
  /** The forms that the value can take. */
  values: string[];
  description: string;
}

export interface OptionGroup {
  title: string;
  rows: OptionRow[];
}

export function optionReference(): OptionGroup[] {
  return [
    { title: 'Top level of the configuration file', rows: rowsOf(engineConfig) },
    ...groupsOf('--blockdev', blockdevOptions),
    ...groupsOf('--export', configuredExport),
    ...groupsOf('--object', objectOptions),
    ...groupsOf('--chardev', chardevOptions),
    { title: '--monitor', rows: rowsOf(monitorOptions) },
  ];
}

/** What all variants share comes first, and variants with the same options share a group. */
function groupsOf(flag: string, union: z.ZodDiscriminatedUnion): OptionGroup[] {
  const { discriminator } = union.def;
  const variants = [...variantsOf(union)].map(([name, schema]) => ({
    name,
    rows: rowsOf(schema).filter(({ key }) => key !== discriminator),
  }));
  const same = (left: unknown, right: unknown): boolean => JSON.stringify(left) === JSON.stringify(right);
  const isShared = (row: OptionRow): boolean =>
    variants.length > 1 && variants.every(({ rows }) => rows.some((other) => same(row, other)));
  const groups = [{ title: `${flag}, any ${discriminator}`, rows: variants[0]!.rows.filter(isShared) }];
  for (const variant of variants) {
    const rows = variant.rows.filter((row) => !isShared(row));
    const twin = groups.slice(1).find((group) => same(group.rows, rows));
    if (twin) twin.title += `, ${variant.name}`;
    else groups.push({ title: `${flag} ${discriminator}=${variant.name}`, rows });
  }
  return groups.filter(({ rows }, index) => index > 0 || rows.length > 0);
}

function rowsOf(schema: Schema, prefix = ''): OptionRow[] {
  return [...shapeOf(unwrap(schema).core as z.ZodObject)].flatMap(([key, field]) => {
    const { core, hints } = unwrap(field);
    if (core instanceof z.ZodObject) return rowsOf(core, `${prefix}${key}.`);
    return {
      key: prefix + key,
      values: valuesOf(field),
      description: (hints.description ?? '') + noteOf(field),
    };
  });
}

function valuesOf(schema: Schema): string[] {
  const { core, hints } = unwrap(schema);
  if (core instanceof z.ZodBoolean) return ['on', 'off'];
  if (core instanceof z.ZodArray) return ['LIST'];
  if (core instanceof z.ZodObject || core instanceof z.ZodDiscriminatedUnion) return ['OPTIONS'];
  if (core instanceof z.ZodUnion) return core.options.flatMap(valuesOf);
  if (hints.text) return [hints.text.toUpperCase()];
  if (core instanceof z.ZodNumber) {
    const { minValue, maxValue } = core;
    return [(maxValue ?? Infinity) < Number.MAX_SAFE_INTEGER ? [minValue, maxValue].join('..') : 'NUMBER'];
  }
  if (core instanceof z.ZodString) return [(hints.defines ?? hints.refers) ? 'NAME' : 'TEXT'];
  return choicesOf(core);
}

function noteOf(field: Schema): string {
  if (isRequired(field)) return ' (required)';
  const value = z.parse(field, undefined);
  if (typeof value === 'boolean') return ` (default: ${value ? 'on' : 'off'})`;
  return typeof value === 'string' || typeof value === 'number' ? ` (default: ${value})` : '';
}
