import { EngineError } from '../../../config/errors.js';
import type { InjectErrorRule, SetStateRule } from '../../../config/schemas/blkdebug.js';

/** QEMU's other events come from inside its format drivers. */
const EVENTS = [
  'none',
  'read_aio',
  'write_aio',
  'pwritev',
  'pwritev_done',
  'pwritev_zero',
  'flush_to_os',
  'flush_to_disk',
] as const;

export type DebugEvent = (typeof EVENTS)[number];
export type IoType = NonNullable<InjectErrorRule['iotype']>;

/** Each has a bit in a word. */
const MAX_RULES = 32;
const MAX_ERRNO = 133;
const SECTOR_BYTES = 512;
const FIRST_STATE = 1;
/** `machine` holds the state in its high half and the armed rules in its low half, so both change together. */
const Word = { machine: 0, spent: 1, count: 2 } as const;

export interface Rules {
  'inject-error': InjectErrorRule[];
  'set-state': SetStateRule[];
}

export function checkRules(rules: Rules): void {
  for (const [kind, list] of Object.entries(rules) as [string, { event: string }[]][]) {
    if (list.length > MAX_RULES)
      throw new EngineError('EINVAL', `there are over ${MAX_RULES} ${kind} rules.`);
    for (const { event } of list) {
      if (EVENTS.includes(event as DebugEvent)) continue;
      const message = `the event ${JSON.stringify(event)} never fires in this engine. Use one of ${EVENTS.join(', ')}.`;
      throw new EngineError('ENOTSUP', message);
    }
  }
  const bad = rules['inject-error'].find(({ errno = 0 }) => errno > MAX_ERRNO);
  if (bad !== undefined) throw new EngineError('EINVAL', `errno ${bad.errno!} is not an error number.`);
}

/**
 * The rules at work, for all threads together. An event arms the inject-error rules that name it, in place of those
 * armed before. An armed rule fails every request that it matches, or with `once` only the first.
 */
export class RuleMachine {
  private readonly words: BigUint64Array;

  static createMemory(): SharedArrayBuffer {
    const memory = new SharedArrayBuffer(Word.count * 8);
    new BigUint64Array(memory)[Word.machine] = BigInt(FIRST_STATE) << 32n;
    return memory;
  }

  constructor(
    private readonly rules: Rules,
    memory: SharedArrayBuffer,
  ) {
    this.words = new BigUint64Array(memory);
  }

  fire(event: DebugEvent): void {
    for (;;) {
      const old = Atomics.load(this.words, Word.machine);
      const state = Number(old >> 32n);
      const applies = (rule: SetStateRule | InjectErrorRule): boolean =>
        rule.event === event && [0, state].includes(rule.state ?? 0);
      const named = this.rules['inject-error'].reduce(
        (bits, rule, index) => (applies(rule) ? bits | bitOf(index) : bits),
        0n,
      );
      const armed = named & ~Atomics.load(this.words, Word.spent);
      const nextState = this.rules['set-state'].find(applies)?.new_state ?? state;
      const next = (BigInt(nextState) << 32n) | (armed === 0n ? BigInt.asUintN(32, old) : armed);
      if (Atomics.compareExchange(this.words, Word.machine, old, next) === old) return;
    }
  }

  /** The rule that a request falls to, if any. */
  match(type: IoType, offset: number, length: number): InjectErrorRule | undefined {
    const armed = Atomics.load(this.words, Word.machine);
    return this.rules['inject-error'].find(({ iotype, sector = -1, once = false }, index) => {
      const bit = bitOf(index);
      const isType = iotype === undefined ? type !== 'block-status' : type === iotype;
      const byte = sector * SECTOR_BYTES;
      const isPlace = sector < 0 || (byte >= offset && byte < offset + length);
      if ((armed & bit) === 0n || !isType || !isPlace) return false;
      return !once || (Atomics.or(this.words, Word.spent, bit) & bit) === 0n;
    });
  }
}

function bitOf(index: number): bigint {
  return 1n << BigInt(index);
}
