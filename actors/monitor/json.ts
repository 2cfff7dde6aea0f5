// JSON as QEMU reads and writes it: strings may have single quotes, and integers are exact at any size.
import { EngineError } from '../../config/errors.js';
import { quote } from '../../config/input.js';

const TOKEN = /[ \t\r\n]*([{}[\]:,"']|[\w.+-]+|$)/y;
const NUMBER = /^-?(?:0|[1-9]\d*)(\.\d+)?([eE][+-]?\d+)?$/;
const MAX_NUMBER_LENGTH = 400;
const KEYWORDS = new Map<string, unknown>([
  ['true', true],
  ['false', false],
  ['null', null],
]);
const ESCAPES: Record<string, string | undefined> = {
  ...{ '"': '"', "'": "'", '\\': '\\', '/': '/' },
  ...{ b: '\b', f: '\f', n: '\n', r: '\r', t: '\t' },
};
const INDENT = '    ';

export const MAX_NESTING = 1024;

export function syntaxError(reason: string): EngineError {
  return new EngineError('EINVAL', `JSON parse error, ${reason}`);
}

/** An integer beyond 2^53 becomes a bigint. Errors never quote a value, which may be a secret. */
export function parseJson(text: string): unknown {
  const parser = new Parser(text);
  const value = parser.value(parser.next(), 0);
  if (parser.next() !== '') throw syntaxError('text follows the value');
  return value;
}

class Parser {
  private position = 0;

  constructor(private readonly text: string) {}

  /** Empty at the end. Of a string, it takes only the opening quote. */
  next(): string {
    TOKEN.lastIndex = this.position;
    const token = TOKEN.exec(this.text)?.[1];
    if (token === undefined) throw syntaxError('stray character');
    this.position = TOKEN.lastIndex;
    return token;
  }

  value(token: string, depth: number): unknown {
    if (token === '"' || token === "'") return this.string(token);
    if (token !== '{' && token !== '[') return KEYWORDS.has(token) ? KEYWORDS.get(token) : parseNumber(token);
    if (depth >= MAX_NESTING) throw syntaxError(`nested more than ${MAX_NESTING} levels deep`);
    if (token === '{') return this.object(depth + 1);
    const items: unknown[] = [];
    for (const first of this.elements(']')) items.push(this.value(first, depth + 1));
    return items;
  }

  private object(depth: number): object {
    const members = new Map<string, unknown>();
    for (const first of this.elements('}')) {
      if (first !== '"' && first !== "'") throw syntaxError('a key must be a string');
      const key = this.string(first);
      if (this.next() !== ':') throw syntaxError(`expecting ":" after the key ${quote(key)}`);
      if (members.has(key)) throw syntaxError(`duplicate key ${quote(key)}`);
      members.set(key, this.value(this.next(), depth));
    }
    return Object.fromEntries(members);
  }

  /** The first token of each element. The caller reads the rest of it. */
  private *elements(closer: string): Generator<string> {
    let token = this.next();
    if (token === closer) return;
    for (;;) {
      yield token;
      token = this.next();
      if (token === closer) return;
      if (token !== ',') throw syntaxError(`expecting "," or "${closer}"`);
      token = this.next();
    }
  }

  private string(closer: string): string {
    const { text } = this;
    let end = this.position;
    while (text[end] !== closer) {
      if (end >= text.length) throw syntaxError('a string does not end');
      end += text[end] === '\\' ? 2 : 1;
    }
    const value = text.slice(this.position, end).replace(/\\(u[\da-fA-F]{4}|[^])/g, (_, code: string) => {
      const character = code.length > 1 ? String.fromCharCode(parseInt(code.slice(1), 16)) : ESCAPES[code];
      if (character === undefined) throw syntaxError('invalid escape sequence in a string');
      return character;
    });
    if (/\p{Cs}/u.test(value)) throw syntaxError('half of a surrogate pair in a string');
    this.position = end + 1;
    return value;
  }
}

function parseNumber(token: string): number | bigint {
  const match = token.length > MAX_NUMBER_LENGTH ? null : NUMBER.exec(token);
  if (match === null) throw syntaxError('expecting value');
  const value = Number(token);
  const isInteger = match[1] === undefined && match[2] === undefined;
  if (isInteger && !Number.isSafeInteger(value)) return BigInt(token);
  if (!Number.isFinite(value)) throw syntaxError('a number is too large');
  return value;
}

/** ASCII only, and spaced as QEMU spaces it, because scripts search for text such as `{"return": {}}`. */
export function formatJson(value: unknown, pretty = false, depth = 0): string {
  if (typeof value === 'bigint') return String(value);
  if (typeof value === 'string') {
    return JSON.stringify(value).replace(
      /[\u007f-\uffff]/g,
      (unit) => `\\u${unit.charCodeAt(0).toString(16).toUpperCase().padStart(4, '0')}`,
    );
  }
  if (typeof value !== 'object' || value === null) return JSON.stringify(value ?? null);
  const format = (item: unknown): string => formatJson(item, pretty, depth + 1);
  const items = Array.isArray(value)
    ? value.map(format)
    : Object.entries(value)
        .filter(([, item]) => item !== undefined)
        .map(([key, item]) => `${format(key)}: ${format(item)}`);
  const newLine = `\n${INDENT.repeat(pretty ? depth : 0)}`;
  const body = pretty ? items.map((item) => newLine + INDENT + item).join(',') + newLine : items.join(', ');
  return Array.isArray(value) ? `[${body}]` : `{${body}}`;
}
