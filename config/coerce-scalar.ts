import * as z from 'zod';
import { quote, type Input, type ScalarInput } from './input.js';
import { choicesOf, type Hints, type Schema, type Unwrapped } from './introspect.js';
import type { Place } from './place.js';
import { parseBoolean, parseNumber, parseSize, resolvePath } from './scalars.js';
import { suggest } from './suggest.js';
import { isUnsupportedValue } from './unsupported.js';

/** Gives a scalar the type that its schema asks for, and checks it. `strict` takes only JSON's own types. */
export function coerceScalar(schema: Unwrapped, input: ScalarInput, place: Place, strict: boolean): unknown {
  const { core, hints } = schema;
  // The word null is a fair name for a node, but more likely a mistake than the name of a file.
  const isName = input.value !== '' && input.value !== '~' && hints.text !== 'path';
  if (input.value === null || (isNull(input) && !isName)) {
    throw place.error(`has no value. Give it ${expectation(schema, strict)}, or leave it out.`);
  }
  const value = strict ? input.value : convert(core, hints, input.value, input.origin.directory);
  if (typeof value === 'string' && value.includes('\0')) throw place.error('must not hold a NUL character');
  const issue = z.safeParse(core, value).error?.issues[0];
  if (!issue) return value;
  if (issue.code === 'invalid_value') throw choiceError(String(input.value), choicesOf(core), place);
  if (issue.code === 'invalid_type') throw mismatchError(schema, input, place, strict);
  throw place.error(`${describeIssue(issue)}, but is ${describeInput(input)}`);
}

export function isNull(input: Input): boolean {
  if (input.kind !== 'scalar') return false;
  return (
    input.value === null || (input.plain === true && /^(?:|~|null|Null|NULL)$/.test(String(input.value)))
  );
}

function convert(core: Schema, hints: Hints, value: string | number | boolean, directory: string): unknown {
  const text = String(value);
  switch (core._zod.def.type) {
    case 'string':
      if (typeof value === 'boolean') return value;
      return hints.text === 'path' ? resolvePath(text, directory) : text;
    case 'boolean':
      return parseBoolean(text.trim()) ?? value;
    case 'number':
      return (hints.text === 'size' ? parseSize(text.trim()) : parseNumber(text.trim())) ?? value;
    case 'enum':
    case 'literal':
      return convertChoice(core, hints, text) ?? value;
    default:
      return value;
  }
}

function convertChoice(core: Schema, { synonyms = {} }: Hints, text: string): unknown {
  const values = [...(core._zod.values ?? [])];
  const switchWord = parseBoolean(text) === undefined ? text : parseBoolean(text) ? 'on' : 'off';
  const synonym = Object.hasOwn(synonyms, switchWord) ? synonyms[switchWord]! : switchWord;
  const find = (word: string): unknown =>
    values.find((value) => String(value).toLowerCase() === word.toLowerCase());
  return find(text) ?? find(synonym);
}

export function choiceError(text: string, choices: string[], place: Place): Error {
  if (isUnsupportedValue(place.key, text)) {
    return place.error(`${quote(text)} is not supported yet. Choose from: ${choices.join(', ')}.`);
  }
  return place.error(`cannot be ${quote(text)}.${suggest(text, choices)}`);
}

export function mismatchError(schema: Unwrapped, input: Input, place: Place, strict: boolean): Error {
  return place.error(`must be ${expectation(schema, strict)}, but is ${describeInput(input)}`);
}

function expectation({ core, hints }: Unwrapped, strict: boolean): string {
  if (core instanceof z.ZodBoolean) return strict ? 'true or false' : 'on or off';
  if (core instanceof z.ZodString) return hints.text === 'path' ? 'a path' : 'a string';
  if (core instanceof z.ZodArray) return 'a list';
  if (core instanceof z.ZodNumber) {
    if (hints.text === 'size' && !strict) return 'a size such as 4096, 64k, 1.5M or 1GiB';
    return core.format?.includes('int') ? 'a whole number' : 'a number';
  }
  const choices = choicesOf(core);
  return choices.length > 0 ? `one of ${choices.join(', ')}` : 'a map of options';
}

function describeInput(input: Input): string {
  if (input.kind !== 'scalar') return `a ${input.kind}`;
  return typeof input.value === 'string' ? quote(input.value) : String(input.value);
}

/** A failed check of zod's, worded to follow the name of a place. */
export function describeIssue(issue: z.core.$ZodIssue): string {
  if (issue.code !== 'too_big' && issue.code !== 'too_small') {
    return issue.message.startsWith('must ') ? issue.message : `is not valid: ${issue.message}`;
  }
  const counted = issue.origin === 'string' || issue.origin === 'array';
  if (issue.code === 'too_small' && counted && issue.minimum === 1) return 'must not be empty';
  const unit = counted ? ` ${issue.origin === 'string' ? 'characters' : 'items'} long` : '';
  if (issue.code === 'too_big')
    return `must be ${issue.inclusive ? 'at most' : 'below'} ${issue.maximum}${unit}`;
  return `must be ${issue.inclusive ? 'at least' : 'above'} ${issue.minimum}${unit}`;
}
