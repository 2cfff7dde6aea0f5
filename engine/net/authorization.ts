import { readFile } from 'node:fs/promises';
import { EngineError } from '../../config/errors.js';

type Policy = 'allow' | 'deny';

export interface AccessRule {
  match: string;
  policy: Policy;
  format?: 'exact' | 'glob' | undefined;
}

/** The first rule that matches decides, and `policy` does if none matches. */
export interface AccessList {
  policy: Policy;
  rules: AccessRule[];
}

/** Who may connect: a list, or a file to read one from for each client. */
export type Authorization = AccessList | { filename: string };

/** Rejects, and so lets nobody in, while the file is unusable. */
export async function isAuthorized(authorization: Authorization, identity: string): Promise<boolean> {
  const list = 'filename' in authorization ? await readAccessList(authorization.filename) : authorization;
  const rule = list.rules.find(({ match, format }) =>
    format === 'glob' ? matchesGlob(match, identity) : match === identity,
  );
  return (rule ?? list).policy === 'allow';
}

export async function readAccessList(filename: string): Promise<AccessList> {
  let value: unknown;
  try {
    value = JSON.parse(await readFile(filename, 'utf8'));
  } catch (error) {
    // The parser's message quotes the file, which may be a key that was named by mistake.
    if (!(error instanceof SyntaxError)) throw EngineError.from(error, `Cannot read ${filename}`);
  }
  if (hasOnly(value, 'policy', 'rules')) {
    const { policy = 'deny', rules = [] } = value;
    if (isPolicy(policy) && Array.isArray(rules) && rules.every(isRule)) return { policy, rules };
  }
  throw new EngineError(
    'EINVAL',
    `${filename} is not an access list. It must be JSON such as ` +
      '{"policy": "deny", "rules": [{"match": "CN=*", "policy": "allow", "format": "glob"}]}.',
  );
}

function hasOnly(value: unknown, ...keys: string[]): value is Record<string, unknown> {
  if (typeof value !== 'object' || value === null || Array.isArray(value)) return false;
  return Object.keys(value).every((key) => keys.includes(key));
}

function isPolicy(value: unknown): value is Policy {
  return value === 'allow' || value === 'deny';
}

function isRule(value: unknown): value is AccessRule {
  if (!hasOnly(value, 'match', 'policy', 'format')) return false;
  const { match, policy, format = 'exact' } = value;
  return typeof match === 'string' && isPolicy(policy) && (format === 'exact' || format === 'glob');
}

/** `*` stands for any text and `?` for one character. Unlike a regular expression, it cannot take exponential time. */
export function matchesGlob(glob: string, text: string): boolean {
  const [pattern, characters] = [Array.from(glob), Array.from(text)];
  let star: { patternAt: number; textAt: number } | undefined;
  let patternAt = 0;
  for (let textAt = 0; textAt < characters.length;) {
    if (pattern[patternAt] === '*') {
      star = { patternAt: ++patternAt, textAt };
    } else if (pattern[patternAt] === '?' || pattern[patternAt] === characters[textAt]) {
      patternAt++;
      textAt++;
    } else if (star === undefined) {
      return false;
    } else {
      patternAt = star.patternAt;
      textAt = ++star.textAt;
    }
  }
  return pattern.slice(patternAt).every((character) => character === '*');
}
