/** First in, first out. `Array.shift` takes linear time once an array is large. */
export class Queue<Item> {
  private newest: Item[] = [];
  private oldestReversed: Item[] = [];

  get length(): number {
    return this.newest.length + this.oldestReversed.length;
  }

  push(item: Item): void {
    this.newest.push(item);
  }

  shift(): Item | undefined {
    if (this.oldestReversed.length === 0 && this.newest.length > 0) {
      [this.oldestReversed, this.newest] = [this.newest.reverse(), this.oldestReversed];
    }
    return this.oldestReversed.pop();
  }
}
