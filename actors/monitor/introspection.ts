// The answer to `query-qmp-schema`. As in QEMU, types have numbers for names, which mean nothing.
import * as z from 'zod';
import { choicesOf, isRequired, type Schema, shapeOf, unwrap, variantsOf } from '../../config/introspect.js';
import { type CommandGroup, noArguments } from '../../config/schemas/commands/define.js';

export interface SchemaInfo {
  name: string;
  'meta-type': 'builtin' | 'enum' | 'array' | 'object' | 'alternate' | 'command' | 'event';
  [detail: string]: unknown;
}

type Details = Pick<SchemaInfo, 'meta-type'> & Record<string, unknown>;
type Fields = [name: string, schema: Schema][];

const JSON_TYPES = {
  str: 'string',
  int: 'int',
  number: 'number',
  bool: 'boolean',
  null: 'null',
  any: 'value',
};

export function describeInterface(commands: CommandGroup, events: Record<string, Schema>): SchemaInfo[] {
  const types = new TypeTable();
  const entries: SchemaInfo[] = [];
  for (const [name, command] of Object.entries(commands)) {
    entries.push({
      name,
      'meta-type': 'command',
      'arg-type': types.nameOf(command.arguments),
      'ret-type': types.nameOf(command.returns ?? noArguments),
      ...(command.allowOob === true && { 'allow-oob': true }),
      ...featuresOf(name, command.features),
    });
  }
  for (const [name, data] of Object.entries(events)) {
    entries.push({ name, 'meta-type': 'event', 'arg-type': types.nameOf(data) });
  }
  return [...entries, ...types.entries.values()];
}

function featuresOf(name: string, declared: readonly string[] = []): { features?: string[] } {
  const features = [...new Set([...declared, ...(name.startsWith('x-') ? ['unstable'] : [])])];
  return features.length === 0 ? {} : { features };
}

function builtinOf(core: Schema): keyof typeof JSON_TYPES {
  if (core instanceof z.ZodNumber) return core.format?.includes('int') ? 'int' : 'number';
  const names = { string: 'str', bigint: 'int', boolean: 'bool', null: 'null' } as const;
  return (names as Partial<Record<string, keyof typeof JSON_TYPES>>)[core._zod.def.type] ?? 'any';
}

function enumOf(values: string[]): Details {
  return { 'meta-type': 'enum', members: values.map((name) => ({ name })), values };
}

class TypeTable {
  readonly entries = new Map<string, SchemaInfo>();
  private readonly names = new Map<Schema, string>();
  private count = 0;

  nameOf(schema: Schema): string {
    const { core } = unwrap(schema);
    const known = this.names.get(core);
    if (known !== undefined) return known;
    if (core instanceof z.ZodArray) {
      const element = this.nameOf(core.element);
      return this.add({ 'meta-type': 'array', 'element-type': element }, `[${element}]`);
    }
    const isChoice =
      core instanceof z.ZodEnum ||
      (core instanceof z.ZodLiteral && [...core.values].every((value) => typeof value === 'string'));
    if (!isChoice && !(core instanceof z.ZodObject || core instanceof z.ZodUnion)) {
      const name = builtinOf(core);
      return this.add({ 'meta-type': 'builtin', 'json-type': JSON_TYPES[name] }, name);
    }
    // Named before it is described, because a node's options hold a node's options.
    const name = String(this.count++);
    this.names.set(core, name);
    return this.add(
      isChoice ? enumOf(choicesOf(core)) : this.describe(core as z.ZodObject | z.ZodUnion),
      name,
    );
  }

  private add(details: Details, name = String(this.count++)): string {
    this.entries.set(name, { name, ...details });
    return name;
  }

  private describe(core: z.ZodObject | z.ZodUnion): Details {
    if (core instanceof z.ZodObject)
      return { 'meta-type': 'object', members: this.members([...shapeOf(core)]) };
    if (core instanceof z.ZodDiscriminatedUnion) return this.describeVariants(core);
    const types = new Set(core.options.map((option) => this.nameOf(option)));
    return { 'meta-type': 'alternate', members: [...types].map((type) => ({ type })) };
  }

  /** What every variant has belongs to the base, where clients look for it. */
  private describeVariants(union: z.ZodDiscriminatedUnion): Details {
    const tag = union.def.discriminator;
    const shapes = [...variantsOf(union)].map(([name, schema]) => {
      const { core, hints } = unwrap(schema);
      const shape = core instanceof z.ZodObject ? shapeOf(core) : new Map<string, Schema>();
      return { name, shape, features: hints.features };
    });
    const isCommon = ([key, field]: Fields[number]): boolean =>
      key !== tag && shapes.every(({ shape }) => shape.get(key) === field);
    const tagMember = { name: tag, type: this.add(enumOf(shapes.map(({ name }) => name))) };
    const variants = shapes.map(({ name, shape, features }) => {
      const own = [...shape].filter((field) => field[0] !== tag && !isCommon(field));
      return {
        case: name,
        type: this.add({ 'meta-type': 'object', members: this.members(own), ...featuresOf('', features) }),
      };
    });
    const members = [tagMember, ...this.members([...shapes[0]!.shape].filter(isCommon))];
    return { 'meta-type': 'object', members, tag, variants };
  }

  private members(fields: Fields): object[] {
    return fields.map(([name, field]) => ({
      name,
      type: this.nameOf(field),
      ...(!isRequired(field) && { default: null }),
      ...featuresOf(name, unwrap(field).hints.features),
    }));
  }
}
