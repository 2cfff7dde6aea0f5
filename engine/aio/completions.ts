import type { Outcome } from '../../native/index.js';
import type { IoBuffer } from './buffer.js';

export type Completion = (outcome: Outcome) => void;

/** Operations in flight, by the small number that travels with each. */
export class Completions {
  private readonly callbacks: (Completion | undefined)[] = [];
  private readonly buffers: (IoBuffer | undefined)[] = [];
  private readonly freeTokens: number[] = [];

  /** `buffer` is kept from the garbage collector until the operation completes. */
  add(callback: Completion, buffer?: IoBuffer): number {
    const token = this.freeTokens.pop() ?? this.callbacks.length;
    this.callbacks[token] = callback;
    this.buffers[token] = buffer;
    return token;
  }

  complete(token: number, outcome: Outcome): void {
    const callback = this.callbacks[token]!;
    this.callbacks[token] = undefined;
    this.buffers[token] = undefined;
    this.freeTokens.push(token);
    callback(outcome);
  }
}
