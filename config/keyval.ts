import { emptyMap, inputError, quote, type MapInput, type Origin } from './input.js';

const IMPLIED_VALUE = /^([^=,]+)(?:,|$)/;

/**
 * Reads QEMU's `key=value,...` syntax. `,,` is a comma inside a value, a first word without `=` is the value of
 * `impliedKey`, and the last of a repeated key wins. Dotted keys stay whole until they meet the schema.
 */
export function readKeyval(text: string, impliedKey: string, origin: Origin): MapInput {
  const map = emptyMap(origin);
  const set = (key: string, value: string): void => {
    map.entries.set(key, { keyOrigin: origin, value: { kind: 'scalar', origin, value } });
  };
  const implied = IMPLIED_VALUE.exec(text);
  if (implied) set(impliedKey, implied[1]!);

  const pair = /([^=,]+)=([^,]*(?:,,[^,]*)*),?/y;
  pair.lastIndex = implied?.[0].length ?? 0;
  while (pair.lastIndex < text.length) {
    const start = pair.lastIndex;
    const match = pair.exec(text);
    if (!match) {
      const word = text.slice(start).split(',', 1)[0]!;
      throw inputError(origin, `expected key=value at ${quote(word)}. Write a comma inside a value as ",,".`);
    }
    set(match[1]!, match[2]!.replaceAll(',,', ','));
  }
  return map;
}

/** Rewrites the short forms that QEMU's older flags take after their first word: `server,nowait`. */
export function expandSwitches(text: string): string {
  return text.replace(/(?:[^,]|,,)+/g, (word, offset: number) => {
    if (offset === 0 || word.includes('=')) return word;
    return word.startsWith('no') && word !== 'nodelay' ? `${word.slice(2)}=off` : `${word}=on`;
  });
}
