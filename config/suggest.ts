import { distance } from 'fastest-levenshtein';
import { quote } from './input.js';

const MAX_LISTED = 20;

function simplify(word: string): string {
  return word.toLowerCase().replace(/[-_\s]/g, '');
}

/** The choice that `word` is most likely a misspelling of. */
export function nearest(word: string, choices: readonly string[]): string | undefined {
  const wanted = simplify(word.slice(0, 200));
  const [best] = choices
    .map((choice) => ({ choice, edits: distance(wanted, simplify(choice)) }))
    .sort((left, right) => left.edits - right.edits);
  if (best && best.edits < wanted.length && best.edits <= Math.max(2, wanted.length / 3)) return best.choice;
  return wanted.length < 3 ? undefined : choices.find((choice) => simplify(choice).includes(wanted));
}

/** A sentence to append to a message: the nearest choice, or else all of them. */
export function suggest(word: string, choices: readonly string[]): string {
  const choice = nearest(word, choices);
  if (choice !== undefined) return ` Did you mean ${quote(choice)}?`;
  return choices.length === 0 || choices.length > MAX_LISTED ? '' : ` Choose from: ${choices.join(', ')}.`;
}
