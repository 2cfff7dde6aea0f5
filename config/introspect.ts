import * as z from 'zod';

export type Schema = z.core.$ZodType;

/** What a schema can declare with `.meta()`, here or on a wrapper around it. */
export interface Hints {
  description?: string;
  /** How text becomes this value. */
  text?: 'size' | 'path';
  /** Other spellings of an enum's values. */
  synonyms?: Record<string, string>;
  /** The kinds of thing that this string names. A name is unique within its kind. */
  defines?: string[];
  /** The kind of thing that this string refers to. */
  refers?: string;
  /** Feature flags, for `query-qmp-schema`. */
  features?: string[];
}

export interface Unwrapped {
  /** The schema without optional, default, nullable, lazy and the like. */
  core: Schema;
  hints: Hints;
  nullable: boolean;
}

export function unwrap(schema: Schema): Unwrapped {
  const hints = (z.globalRegistry.get(schema) ?? {}) as Hints;
  const inner = innerSchema(schema);
  if (!inner) return { core: schema, hints, nullable: schema instanceof z.ZodNull };
  const result = unwrap(inner);
  const nullable = result.nullable || schema instanceof z.ZodNullable;
  return { core: result.core, hints: { ...result.hints, ...hints }, nullable };
}

function innerSchema(schema: Schema): Schema | undefined {
  if (schema instanceof z.ZodLazy) return schema.unwrap();
  if (schema instanceof z.ZodPipe) return schema.in;
  return (schema._zod.def as { innerType?: Schema }).innerType;
}

export function isRequired(schema: Schema): boolean {
  return !z.safeParse(schema, undefined).success;
}

export function shapeOf(schema: z.ZodObject): Map<string, Schema> {
  return new Map(Object.entries<Schema>(schema.shape));
}

/** The values of an enum or a literal, as text. */
export function choicesOf(schema: Schema): string[] {
  return [...(unwrap(schema).core._zod.values ?? [])].map(String);
}

/** The members of a discriminated union, by the value of its discriminator. */
export function variantsOf(union: z.ZodDiscriminatedUnion): Map<string, Schema> {
  const { discriminator } = union.def;
  return new Map(
    union.options.flatMap((option) =>
      [...(option._zod.propValues?.[discriminator] ?? [])].map((value) => [String(value), option] as const),
    ),
  );
}
