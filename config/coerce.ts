import * as z from 'zod';
import { choiceError, coerceScalar, describeIssue, isNull, mismatchError } from './coerce-scalar.js';
import { EngineError } from './errors.js';
import { expandDottedKeys, quote, type Input, type MapInput } from './input.js';
import { choicesOf, isRequired, shapeOf, unwrap, variantsOf } from './introspect.js';
import type { Schema, Unwrapped } from './introspect.js';
import type { Place } from './place.js';
import { nearest, suggest } from './suggest.js';
import { isUnsupportedKey } from './unsupported.js';

/** A name that was defined or referred to, for the checks that span entries. */
export interface Mention {
  role: 'defines' | 'refers';
  kind: string;
  name: string;
  place: Place;
}

/** Walks a schema and an input together. It knows no option by name, so a new option needs only a schema. */
export class Coercer {
  readonly mentions: Mention[] = [];

  /** `strict` is QMP's rule: JSON's own types, no dotted keys, and paths as they are. */
  constructor(private readonly strict: boolean) {}

  parse<Output>(schema: z.ZodType<Output>, input: Input, place: Place): Output {
    // The walk has checked each value. This pass fills in defaults and runs refinements.
    const result = schema.safeParse(this.walk(schema, input, place));
    if (result.success) return result.data;
    const issue = result.error.issues[0]!;
    throw place.descend(input, issue.path).error(describeIssue(issue));
  }

  private walk(schema: Schema, input: Input, place: Place): unknown {
    const unwrapped = unwrap(schema);
    const { core } = unwrapped;
    if (unwrapped.nullable && isNull(input)) return null;
    if (core instanceof z.ZodUnknown || core instanceof z.ZodAny) return plainValue(input);
    if (core instanceof z.ZodUnion && !(core instanceof z.ZodDiscriminatedUnion)) {
      return this.walkUnion(core, input, place);
    }
    if (!this.fits(core, input)) throw mismatchError(unwrapped, input, place, this.strict);
    if (input.kind === 'scalar') {
      const value = coerceScalar(unwrapped, input, place, this.strict);
      this.mention(unwrapped, String(value), place);
      return value;
    }
    if (input.kind === 'map' && !(core instanceof z.ZodArray)) return this.walkMap(core, input, place);
    const items = input.kind === 'list' ? input.items : numberedItems(input, place);
    const { element } = core as z.ZodArray;
    return items.map((item, index) => this.walk(element, item, place.child(index, item.origin)));
  }

  /** Whether the input has the right outline: scalar, list or map. */
  private fits(core: Schema, input: Input): boolean {
    if (core instanceof z.ZodUnion)
      return core.options.some((option) => this.fits(unwrap(option).core, input));
    if (core instanceof z.ZodObject || core instanceof z.ZodRecord) return input.kind === 'map';
    if (core instanceof z.ZodNull) return isNull(input);
    if (!(core instanceof z.ZodArray)) return input.kind === 'scalar';
    if (input.kind !== 'map') return input.kind === 'list';
    return !this.strict && [...input.entries.keys()].some((key) => /^\d+(?:\.|$)/.test(key));
  }

  private walkUnion(union: z.ZodUnion, input: Input, place: Place): unknown {
    if (isNull(input) && union.options.some((option) => unwrap(option).nullable)) return null;
    const fitting = union.options.filter((option) => this.fits(unwrap(option).core, input));
    const mentionCount = this.mentions.length;
    let firstError: EngineError | undefined;
    for (const option of fitting.length > 0 ? fitting : union.options) {
      try {
        return this.walk(option, input, place);
      } catch (error) {
        if (!(error instanceof EngineError)) throw error;
        firstError ??= error;
        this.mentions.length = mentionCount;
      }
    }
    throw firstError ?? place.error('takes no value');
  }

  private walkMap(core: Schema, input: MapInput, place: Place): unknown {
    if (core instanceof z.ZodRecord) {
      const entries = [...input.entries].map(
        ([key, { value }]) =>
          [key, this.walk(core.valueType, value, place.child(key, value.origin))] as const,
      );
      return Object.fromEntries(entries);
    }
    if (core instanceof z.ZodDiscriminatedUnion)
      return this.walk(chooseVariant(core, input, place), input, place);
    return this.walkObject(core as z.ZodObject, this.strict ? input : expandDottedKeys(input), place);
  }

  private walkObject(schema: z.ZodObject, input: MapInput, place: Place): unknown {
    const shape = shapeOf(schema);
    const result: [string, unknown][] = [];
    for (const [key, { keyOrigin, value }] of input.entries) {
      const field = shape.get(key) ?? schema.def.catchall;
      if (!field || field instanceof z.ZodNever) throw unknownKeyError(key, shape, place.at(keyOrigin));
      if (this.strict || !isEmptySection(field, value)) {
        result.push([key, this.walk(field, value, place.child(key, value.origin))]);
      }
    }
    for (const [key, field] of shape) {
      if (!input.entries.has(key) && isRequired(field)) throw place.error(`needs the option ${quote(key)}`);
    }
    return Object.fromEntries(result);
  }

  private mention({ hints }: Unwrapped, name: string, place: Place): void {
    for (const kind of hints.defines ?? []) this.mentions.push({ role: 'defines', kind, name, place });
    if (hints.refers !== undefined) this.mentions.push({ role: 'refers', kind: hints.refers, name, place });
  }
}

/** `exports:` with every entry below it commented out. */
function isEmptySection(field: Schema, value: Input): boolean {
  const { core, nullable } = unwrap(field);
  const isSection = core instanceof z.ZodArray || core instanceof z.ZodObject;
  return isSection && !nullable && isNull(value) && !isRequired(field);
}

function chooseVariant(union: z.ZodDiscriminatedUnion, input: MapInput, place: Place): Schema {
  const { discriminator } = union.def;
  const variants = variantsOf(union);
  const choices = [...variants.keys()];
  const tag = input.entries.get(discriminator)?.value;
  if (tag === undefined) {
    const fallback = variants.get('undefined');
    if (fallback) return fallback;
    const typo = nearest(discriminator, [...input.entries.keys()]);
    const hint = typo === undefined ? '' : ` (it has ${quote(typo)})`;
    throw place.error(`needs the option ${quote(discriminator)}${hint}. Choose from: ${choices.join(', ')}.`);
  }
  const text = tag.kind === 'scalar' ? String(tag.value) : `a ${tag.kind}`;
  const variant = variants.get(text) ?? variants.get(text.toLowerCase());
  if (!variant) throw choiceError(text, choices, place.child(discriminator, tag.origin));
  return variant;
}

function unknownKeyError(key: string, shape: Map<string, Schema>, place: Place): EngineError {
  const tag = [...shape.values()].find((field) => field instanceof z.ZodLiteral);
  if (isUnsupportedKey(tag ? choicesOf(tag).join() : '', key)) {
    return place.error(`has the option ${quote(key)}, which is not supported yet`);
  }
  return place.error(`has no option ${quote(key)}.${suggest(key, [...shape.keys()])}`);
}

/** The list that `iothread.0=a,iothread.1=b` spells. */
function numberedItems(input: MapInput, place: Place): Input[] {
  const { entries } = expandDottedKeys(input);
  return Array.from({ length: entries.size }, (_, index) => {
    const item = entries.get(String(index));
    if (!item) throw place.error(`lacks item ${index}. Number the items of a list from 0, without gaps.`);
    return item.value;
  });
}

function plainValue(input: Input): unknown {
  if (input.kind === 'scalar') return input.value;
  if (input.kind === 'list') return input.items.map(plainValue);
  return Object.fromEntries([...input.entries].map(([key, { value }]) => [key, plainValue(value)]));
}
