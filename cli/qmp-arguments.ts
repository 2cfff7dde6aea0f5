import { parseJson } from '../actors/monitor/json.js';
import { Coercer } from '../config/coerce.js';
import { emptyMap, inputError, type Input, readValue } from '../config/input.js';
import { Place } from '../config/place.js';
import type { CommandGroup } from '../config/schemas/commands/define.js';
import { commands } from '../config/schemas/commands/index.js';

/** The command's schema gives each word its type, and makes paths absolute, since the daemon runs elsewhere. */
export function readArguments(command: string, words: string[]): unknown {
  if (words.length === 1 && words[0]!.trimStart().startsWith('{')) return parseJson(words[0]!);
  const origin = { label: command, directory: process.cwd() };
  const pairs = words.map((word, index) => {
    const match = /^([^=]+)=([^]*)$/.exec(word);
    if (match === null) throw inputError(origin, `argument ${index + 1} is not of the form key=value`);
    return [match[1]!, match[2]!] as const;
  });
  // The daemon may know a command that this program does not.
  if (!Object.hasOwn(commands, command))
    return Object.fromEntries(pairs.map(([key, text]) => [key, guess(text)]));
  const input = emptyMap(origin);
  for (const [key, text] of pairs) {
    const isUntyped = command === 'qom-set' && key === 'value';
    const value: Input = isUntyped
      ? readValue(guess(text), origin)
      : { kind: 'scalar', origin, value: text, plain: text === 'null' };
    input.entries.set(key, { keyOrigin: origin, value });
  }
  const schema = (commands as CommandGroup)[command]!.arguments;
  return new Coercer(false).parse(schema, input, new Place(origin, 'the command'));
}

function guess(text: string): unknown {
  try {
    return parseJson(text);
  } catch {
    return text;
  }
}
