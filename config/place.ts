import type { EngineError } from './errors.js';
import { inputError, type Input, type Origin } from './input.js';

/** A position in the options, for messages: `exports[0].mountpoint`. */
export class Place {
  /** `root` names the whole, such as "the configuration". */
  constructor(
    readonly origin: Origin,
    private readonly root: string,
    readonly path: readonly (string | number)[] = [],
  ) {}

  get key(): string {
    return String(this.path.at(-1) ?? '');
  }

  get name(): string {
    if (this.path.length === 0) return this.root;
    const steps = this.path.map((step) => (typeof step === 'number' ? `[${step}]` : `.${step}`));
    return steps.join('').replace(/^\./, '');
  }

  at(origin: Origin): Place {
    return new Place(origin, this.root, this.path);
  }

  child(step: string | number, origin = this.origin): Place {
    return new Place(origin, this.root, [...this.path, step]);
  }

  /** The place that `steps` lead to in `input`, which is the value here. */
  descend(input: Input | undefined, [step, ...rest]: readonly PropertyKey[]): Place {
    if (step === undefined || typeof step === 'symbol') return this;
    let next: Input | undefined;
    if (input?.kind === 'list') next = input.items[Number(step)];
    if (input?.kind === 'map') next = input.entries.get(String(step))?.value;
    return this.child(step, next?.origin).descend(next, rest);
  }

  /** `problem` continues a sentence that starts with this place's name. */
  error(problem: string): EngineError {
    return inputError(this.origin, `${this.name} ${problem}`);
  }
}
