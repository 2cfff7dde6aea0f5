import { EngineError } from './errors.js';

/** Where a value was written. */
export interface Origin {
  /** Goes in front of a message: `exports.yaml:7:5` or `--export`. Empty for a program's object. */
  label: string;
  /** Where a relative path starts. */
  directory: string;
}

export interface ScalarInput {
  kind: 'scalar';
  origin: Origin;
  value: string | number | boolean | null;
  /** Unquoted YAML text, which may spell null. */
  plain?: boolean;
}

export interface ListInput {
  kind: 'list';
  origin: Origin;
  items: Input[];
}

export interface MapInput {
  kind: 'map';
  origin: Origin;
  // A Map, so that a key such as `__proto__` is a key like any other.
  entries: Map<string, { keyOrigin: Origin; value: Input }>;
}

/** What every reader produces: a tree whose scalars have no type yet, because only the schema knows it. */
export type Input = ScalarInput | ListInput | MapInput;

export const MAX_DEPTH = 64;
const MAX_VALUES = 200_000;

export function inputError(origin: Origin, message: string): EngineError {
  return new EngineError('EINVAL', origin.label === '' ? message : `${origin.label}: ${message}`);
}

/** Users' text for a message: quoted, with invisible characters escaped, and short. */
export function quote(text: string): string {
  return JSON.stringify(text.length > 200 ? `${text.slice(0, 200)}...` : text).replace(
    /(?! )[\p{Z}\p{Cc}\p{Cf}]/gu,
    (character) => `\\u${character.codePointAt(0)!.toString(16).padStart(4, '0')}`,
  );
}

export function emptyMap(origin: Origin): MapInput {
  return { kind: 'map', origin, entries: new Map() };
}

/** Returns a function to call for each value read. It stops cycles, and aliases that multiply. */
export function createBudget(): (origin: Origin, depth: number) => void {
  let values = 0;
  return (origin, depth) => {
    if (depth > MAX_DEPTH) throw inputError(origin, `options are nested more than ${MAX_DEPTH} levels deep`);
    if (++values > MAX_VALUES) throw inputError(origin, `there are more than ${MAX_VALUES} values`);
  };
}

/** Reads a program's value. A property that is `undefined` counts as absent. */
export function readValue(root: unknown, origin: Origin): Input {
  const spend = createBudget();
  const read = (value: unknown, depth: number): Input => {
    spend(origin, depth);
    if (typeof value === 'string' || typeof value === 'number' || typeof value === 'boolean') {
      return { kind: 'scalar', origin, value };
    }
    if (typeof value === 'bigint') return { kind: 'scalar', origin, value: Number(value) };
    if (Array.isArray(value)) {
      return { kind: 'list', origin, items: Array.from(value, (item) => read(item, depth + 1)) };
    }
    if (value === null || value === undefined) return { kind: 'scalar', origin, value: null };
    const type = Object.prototype.toString.call(value).slice('[object '.length, -1);
    if (type !== 'Object') throw inputError(origin, `options must be plain data, but one is a ${type}`);
    const map = emptyMap(origin);
    for (const [key, item] of Object.entries(value)) {
      if (item !== undefined) map.entries.set(key, { keyOrigin: origin, value: read(item, depth + 1) });
    }
    return map;
  };
  return read(root, 0);
}

/** Turns `cache.direct: on` into `cache: { 'direct': on }`, one level at a time. */
export function expandDottedKeys(map: MapInput): MapInput {
  const entries = [...map.entries];
  const result = { ...map, entries: new Map(entries.filter(([key]) => !key.includes('.'))) };
  for (const [key, entry] of entries.filter(([name]) => name.includes('.'))) {
    const { keyOrigin } = entry;
    const [head = '', ...tail] = key.split('.');
    if (tail.length >= MAX_DEPTH) throw inputError(keyOrigin, `a key has more than ${MAX_DEPTH} parts`);
    const parent = result.entries.get(head) ?? { keyOrigin, value: emptyMap(keyOrigin) };
    if (parent.value.kind !== 'map') {
      throw inputError(keyOrigin, `${quote(key)} conflicts with the value given for ${quote(head)}`);
    }
    const rest = tail.join('.');
    if (parent.value.entries.has(rest)) throw inputError(keyOrigin, `${quote(key)} is given twice`);
    parent.value.entries.set(rest, entry);
    result.entries.set(head, parent);
  }
  return result;
}
