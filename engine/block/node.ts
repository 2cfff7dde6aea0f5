import { EngineError } from '../../config/errors.js';
import { IoBuffer } from '../aio/buffer.js';
import type { ThreadPort } from '../thread.js';
import { Aligner } from './aligner.js';
import type { DirtyBits } from './bitmaps/dirty-bits.js';
import type { Driver, DriverContext, Extent } from './driver.js';
import { NodeSignals } from './node-signals.js';
import { alignDown, alignUp } from './offsets.js';
import type { NodeSettings } from './settings.js';
import { SharedLock } from './shared-lock.js';
import { getSize } from './size.js';

export interface ZeroOptions {
  /** Space may be freed, if the node has `discard=unmap`. */
  mayUnmap?: boolean;
  /** Fail with ENOTSUP rather than take as long as a write would. */
  fastOnly?: boolean;
}

/** Nothing writes to it, so its pages stay the kernel's one page of zeroes. */
const ZEROES = IoBuffer.allocate(1024 * 1024);
const LOCK_STRIPES = 64;
const DONE = Promise.resolve();

/**
 * A disk, as exports, jobs and parent nodes see it on one thread. It takes requests of any alignment, checks
 * them, and stands in for what its driver lacks. `Driver` gives each request's guarantees.
 * Methods reject with an `EngineError`, and never throw.
 */
export class BlockNode {
  readonly name: string;
  /** For messages: the file that the node's data comes from, or else its name. */
  readonly filename: string;
  readonly readOnly: boolean;
  readonly settings: NodeSettings;
  readonly children: Readonly<Record<string, BlockNode | undefined>>;
  /** They learn of each change once it is carried out, or has failed, and before its caller does. */
  bitmaps: readonly DirtyBits[] = [];
  private readonly port: ThreadPort;
  private readonly signals: NodeSignals;
  private readonly lock: SharedLock;
  private readonly aligner: Aligner | undefined;

  /** The memory that a node's instances on all threads must have in common. */
  static createLockMemory(driver: Driver): SharedArrayBuffer {
    return SharedLock.createMemory(driver.limits === undefined ? 1 : LOCK_STRIPES);
  }

  constructor(
    readonly driver: Driver,
    { thread, name, options, settings, children, signalMemory }: DriverContext<unknown>,
    lockMemory: SharedArrayBuffer,
    private readonly countsChanges = false,
  ) {
    this.name = name;
    this.filename =
      (options as { filename?: string }).filename ?? children.file?.filename ?? `Node "${name}"`;
    this.settings = settings;
    this.children = children;
    this.readOnly = settings.readOnly || driver.readOnly === true || driver.write === undefined;
    this.port = thread.port;
    this.signals = new NodeSignals(signalMemory);
    this.lock = new SharedLock(thread, lockMemory);
    this.aligner = driver.limits && new Aligner(driver, driver.limits, this.lock, thread.aio.buffers);
  }

  get size(): number {
    return getSize(this.driver.size);
  }

  get resizable(): boolean {
    return !this.readOnly && this.driver.truncate !== undefined;
  }

  /** Whether the end of this process, with the host still up, could undo a finished write. A flush prevents that. */
  get hasUnsavedChanges(): boolean {
    if (this.driver.hasUnsavedChanges === true) return true;
    for (const role in this.children) {
      // A client's writes do not rely on what a job puts in these.
      if (role !== 'backing' && role !== 'target' && this.children[role]?.hasUnsavedChanges === true)
        return true;
    }
    return false;
  }

  read(offset: number, buffer: IoBuffer): Promise<void> {
    return this.screen(offset, buffer.length) ?? (this.aligner ?? this.driver).read(offset, buffer);
  }

  write(offset: number, buffer: IoBuffer): Promise<void> {
    const screened = this.screenWrite(offset, buffer.length);
    if (screened !== undefined) return screened;
    const { detectZeroes } = this.settings;
    if (detectZeroes !== 'off' && buffer.isZero()) {
      return this.writeZeroes(offset, buffer.length, { mayUnmap: detectZeroes === 'unmap' });
    }
    return this.recorded(offset, buffer.length, this.writeData(offset, buffer));
  }

  async writeCompressed(offset: number, buffer: IoBuffer): Promise<void> {
    if (this.driver.writeCompressed === undefined) {
      throw new EngineError('ENOTSUP', `Node "${this.name}" cannot store compressed data.`);
    }
    return (
      this.screenWrite(offset, buffer.length) ??
      this.recorded(offset, buffer.length, this.driver.writeCompressed(offset, buffer))
    );
  }

  writeZeroes(offset: number, length: number, options: ZeroOptions = {}): Promise<void> {
    return (
      this.screenWrite(offset, length) ?? this.recorded(offset, length, this.zero(offset, length, options))
    );
  }

  /** This node for writes that change nothing that a reader sees, and so are not for its bitmaps. */
  unrecorded(): BlockNode {
    return Object.create(this, { bitmaps: { value: [] } }) as BlockNode;
  }

  async discard(offset: number, length: number): Promise<void> {
    const screened = this.screenChange(offset, length);
    if (screened !== undefined) return screened;
    const [start, end] = this.wholeBlocks(offset, length);
    if (!this.settings.unmap || this.driver.discard === undefined || start >= end) return;
    const discarding = this.change(start, end, () => this.driver.discard!(start, end - start));
    await this.recorded(start, end - start, discarding);
  }

  async flush(): Promise<void> {
    if (this.readOnly) return;
    const { changeCount } = this.signals;
    if (this.driver.flush !== undefined) await this.driver.flush();
    else for (const child of Object.values(this.children)) await child?.flush();
    this.signals.noteFlushed(changeCount);
  }

  async blockStatus(offset: number, length: number): Promise<Extent> {
    await this.screen(offset, length);
    if (length === 0 || this.driver.blockStatus === undefined) return { length, data: true, zero: false };
    return this.driver.blockStatus(offset, length);
  }

  /** Rings every thread's doorbell afterwards, so that exports can tell their clients. */
  truncate(size: number): Promise<void> {
    return this.resize(size, () => size !== this.size, true);
  }

  /** Makes the node at least `size` bytes long. Unlike `truncate`, it is safe when writers race to extend it. */
  grow(size: number, announce = false): Promise<void> {
    return this.resize(size, () => size > this.size, announce);
  }

  /** Resolves to false where space cannot be set aside. */
  async reserve(offset: number, length: number): Promise<boolean> {
    await this.screenChange(offset, length);
    if (length > 0) await this.driver.reserve?.(offset, length);
    return this.driver.reserve !== undefined;
  }

  async allocatedBytes(): Promise<number> {
    return (await (this.driver.allocatedBytes?.() ?? this.children.file?.allocatedBytes())) ?? this.size;
  }

  private async resize(size: number, isNeeded: () => boolean, announce: boolean): Promise<void> {
    if (!Number.isSafeInteger(size) || size < 0) {
      throw new EngineError('EFBIG', `Node "${this.name}" cannot have ${size} bytes. The limit is 2^53 - 1.`);
    }
    if (!isNeeded()) return;
    await this.screenChange(0, 0);
    if (!this.resizable) throw new EngineError('ENOTSUP', `Node "${this.name}" has a fixed size.`);
    await this.lock.holdAll(async () => {
      if (!isNeeded()) return;
      // What is cut off reads as zeroes if the node grows again, and a backup must then know of it.
      await this.recorded(size, Math.max(0, this.size - size), this.driver.truncate!(size));
    });
    if (announce) this.port.wakeAll();
  }

  private async zero(offset: number, length: number, options: ZeroOptions): Promise<void> {
    const mayUnmap = options.mayUnmap === true && this.settings.unmap;
    const [start, end] = this.wholeBlocks(offset, length);
    const zeroed =
      start < end &&
      this.driver.writeZeroes !== undefined &&
      (await this.change(start, end, () => this.driver.writeZeroes!(start, end - start, mayUnmap)));
    if (zeroed) {
      await this.fillWithZeroes(offset, start);
      await this.fillWithZeroes(end, offset + length);
    } else if (options.fastOnly === true) {
      throw new EngineError('ENOTSUP', `Node "${this.name}" has no fast way to zero this range.`);
    } else {
      await this.fillWithZeroes(offset, offset + length);
    }
  }

  private recorded(offset: number, length: number, change: Promise<void>): Promise<void> {
    return this.bitmaps.length === 0 && !this.countsChanges
      ? change
      : this.recordAfter(offset, length, change);
  }

  private async recordAfter(offset: number, length: number, change: Promise<void>): Promise<void> {
    try {
      await change;
      if (this.countsChanges) this.signals.noteChange();
    } finally {
      for (const bitmap of this.bitmaps) if (bitmap.recording) bitmap.set(offset, length);
    }
  }

  private writeData(offset: number, buffer: IoBuffer): Promise<void> {
    return this.aligner === undefined
      ? this.driver.write!(offset, buffer)
      : this.aligner.write(offset, buffer);
  }

  private async fillWithZeroes(start: number, end: number): Promise<void> {
    for (let offset = start; offset < end;) {
      const next = Math.min(end, alignDown(offset + ZEROES.length, ZEROES.length));
      await this.writeData(offset, ZEROES.slice(0, next - offset));
      offset = next;
    }
  }

  private wholeBlocks(offset: number, length: number): [start: number, end: number] {
    const alignmentBytes = this.driver.limits?.alignmentBytes ?? 1;
    return [alignUp(offset, alignmentBytes), alignDown(offset + length, alignmentBytes)];
  }

  private change<T>(start: number, end: number, action: () => Promise<T>): Promise<T> {
    return this.aligner === undefined ? action() : this.aligner.change(start, end - start, action);
  }

  /** The answer to a request that is not for the driver: one that is out of bounds, or empty. */
  private screen(offset: number, length: number): Promise<void> | undefined {
    if (offset >= 0 && length >= 0 && offset + length <= this.size) return length === 0 ? DONE : undefined;
    const message = `${length} bytes at offset ${offset} are outside node "${this.name}", which has ${this.size}.`;
    return Promise.reject(new EngineError('EINVAL', message));
  }

  /** Also reports a write that is about to pass the threshold. */
  private screenWrite(offset: number, length: number): Promise<void> | undefined {
    const screened = this.screenChange(offset, length);
    const threshold = screened === undefined ? this.signals.noteWrite(this.port.index, offset + length) : 0;
    if (threshold !== 0) {
      this.port.emit('BLOCK_WRITE_THRESHOLD', {
        'node-name': this.name,
        'amount-exceeded': offset + length - threshold,
        'write-threshold': threshold,
      });
    }
    return screened;
  }

  private screenChange(offset: number, length: number): Promise<void> | undefined {
    if (this.readOnly) return Promise.reject(new EngineError('EROFS', `Node "${this.name}" is read-only.`));
    return this.screen(offset, length);
  }
}
