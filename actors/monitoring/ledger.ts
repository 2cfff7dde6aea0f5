import { type Cells, createCells, sumCells } from '../../engine/monitoring/statistics.js';

/** The figures of one backend, on loan to its thread. */
export interface Account {
  readonly cells: Cells;
  /** The backend is closed. Its figures stay with its owners. */
  close(): void;
}

/** Which backends' figures add up to those of an export, a node or an IOThread. Sums never go down. */
export class Ledger {
  /** Set before the first account is opened. */
  isEnabled = true;
  private readonly books = new WeakMap<object, { open: Set<Cells>; closed: Cells }>();

  /** An account that counts towards each of `owners`, for as long as that object lives. */
  open(owners: readonly object[]): Account | undefined {
    if (!this.isEnabled) return undefined;
    const cells = createCells();
    const books = owners.map((owner) => {
      const book = this.books.get(owner) ?? { open: new Set(), closed: sumCells([]) };
      this.books.set(owner, book);
      book.open.add(cells);
      return book;
    });
    const close = (): void => {
      for (const book of books) if (book.open.delete(cells)) book.closed = sumCells([book.closed, cells]);
    };
    return { cells, close };
  }

  /** Empty for an owner that never had an account. */
  cellsOf(owner: object): Cells[] {
    const book = this.books.get(owner);
    return book === undefined ? [] : [book.closed, ...book.open];
  }
}
