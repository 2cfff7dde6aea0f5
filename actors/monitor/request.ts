import { EngineError } from '../../config/errors.js';
import { quote } from '../../config/input.js';

export interface Request {
  command: string;
  args: object;
  outOfBand: boolean;
}

export function isObject(value: unknown): value is Record<string, unknown> {
  return typeof value === 'object' && value !== null && !Array.isArray(value);
}

/** Checks the envelope of a command. */
export function readRequest(value: unknown, allowOutOfBand: boolean): Request {
  if (!isObject(value)) throw invalid('must be a JSON object');
  const verbs = allowOutOfBand ? ['execute', 'exec-oob'] : ['execute'];
  const unknown = Object.keys(value).find((key) => ![...verbs, 'arguments', 'id'].includes(key));
  if (unknown !== undefined) throw invalid(`member ${quote(unknown)} is unexpected`);
  const [verb, other] = verbs.filter((key) => key in value);
  if (verb === undefined) throw invalid('lacks member "execute"');
  if (other !== undefined) throw invalid('has both "execute" and "exec-oob"');
  const { [verb]: command, arguments: args = {} } = value;
  if (typeof command !== 'string') throw invalid(`member "${verb}" must be a string`);
  if (!isObject(args)) throw invalid('member "arguments" must be an object');
  return { command, args, outOfBand: verb === 'exec-oob' };
}

function invalid(reason: string): EngineError {
  return new EngineError('EINVAL', `QMP input ${reason}`);
}
