/** In 8-byte words. */
const Word = {
  stop: 0,
  blocksWrites: 1,
  broken: 2,
  done: 3,
  speed: 4,
  cursor: 5,
  surveyed: 6,
  count: 7,
} as const;

type Flag = 'stop' | 'blocksWrites' | 'broken';

/** What the supervisor, a job's thread and the instances of its filter tell each other through shared memory. */
export class JobSignals {
  private readonly words: BigInt64Array;
  private readonly numbers: Float64Array;

  constructor(readonly memory = new SharedArrayBuffer(Word.count * 8)) {
    this.words = new BigInt64Array(memory);
    this.numbers = new Float64Array(memory);
  }

  /**
   * `stop`: start no more requests. `blocksWrites`: a mirror's clients also write to its target.
   * `broken`: the old data of a copy-before-write filter is no longer kept.
   */
  is(flag: Flag): boolean {
    return Atomics.load(this.words, Word[flag]) !== 0n;
  }

  set(flag: Flag, value: boolean): void {
    Atomics.store(this.words, Word[flag], value ? 1n : 0n);
  }

  get doneBytes(): number {
    return Number(Atomics.load(this.words, Word.done));
  }

  addDone(bytes: number): void {
    Atomics.add(this.words, Word.done, BigInt(bytes));
  }

  /** In bytes per second. 0 is no limit. */
  get speed(): number {
    return this.numbers[Word.speed]!;
  }

  set speed(value: number) {
    this.numbers[Word.speed] = value;
  }

  /** Where the job goes on after a pause. */
  get cursor(): number {
    return this.numbers[Word.cursor]!;
  }

  set cursor(offset: number) {
    this.numbers[Word.cursor] = offset;
  }

  /** How far the search for what must be copied has come. */
  get surveyed(): number {
    return this.numbers[Word.surveyed]!;
  }

  set surveyed(offset: number) {
    this.numbers[Word.surveyed] = offset;
  }
}
