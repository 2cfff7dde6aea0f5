import { close, closeSync } from 'node:fs';
import { promisify } from 'node:util';
import { Mapping } from '../../aio/mapping.js';

const Cell = { kick: 0, call: 1, device: 2, slot: 3, address: 4, length: 5, count: 6 } as const;
const NONE = -1;

/** What a connection has that outlives a thread. It is noted in shared memory, so that any thread can give it up. */
export class Holdings {
  constructor(
    readonly cells: Float64Array = new Float64Array(new SharedArrayBuffer(Cell.count * 8)).fill(NONE),
  ) {}

  get deviceFd(): number | undefined {
    return this.cells[Cell.device] === NONE ? undefined : this.cells[Cell.device];
  }

  holdFd(role: 'kick' | 'call' | 'device', fd: number): number {
    return (this.cells[Cell[role]] = fd);
  }

  holdMapping(mapping: Mapping): Mapping {
    const { slot, address, length } = mapping.record;
    this.cells[Cell.address] = address;
    this.cells[Cell.length] = length;
    this.cells[Cell.slot] = slot;
    return mapping;
  }

  /** Each is forgotten before it is given up: a death in between leaks it, where the reverse would free it twice. */
  async release(): Promise<void> {
    const deviceFd = this.take(Cell.device);
    // Closing a device resets it, which may take long.
    if (deviceFd !== NONE) await promisify(close)(deviceFd).catch(() => undefined);
    for (const cell of [Cell.kick, Cell.call]) {
      const fd = this.take(cell);
      if (fd !== NONE) closeSync(fd);
    }
    const slot = this.take(Cell.slot);
    if (slot === NONE) return;
    const [address, length] = [this.take(Cell.address), this.take(Cell.length)];
    new Mapping({ slot, address, length, writable: true }).unmap();
  }

  private take(cell: number): number {
    const value = this.cells[cell]!;
    this.cells[cell] = NONE;
    return value;
  }
}
