import { constants } from 'node:os';
import { EngineError } from '../../../config/errors.js';
import { check, native } from '../../../native/index.js';
import type { Access } from '../../block/driver.js';

// QEMU's convention. A process takes a shared lock on byte 100 + p for each permission p that it uses, and on
// byte 200 + p for each that it denies to others. It then checks that nobody holds the opposite bytes.
const USES = 100;
const DENIES = 200;
const Permission = { read: 0, write: 1, resize: 3 } as const;
const CHANGES = [Permission.write, Permission.resize];

/** Keeps other processes, QEMU among them, from using an image in a way that conflicts with ours. */
export class ImageLock {
  /** A flag for each byte that is locked. It outlives the descriptor and the thread when a node is reopened. */
  static createMemory(): Uint8Array {
    return new Uint8Array(new SharedArrayBuffer(DENIES + Permission.resize + 1));
  }

  constructor(
    private readonly fd: number,
    private readonly memory: Uint8Array,
    private readonly filename: string,
    private readonly forceShare: boolean,
  ) {}

  private get held(): number[] {
    return [...this.memory.keys()].filter((byte) => this.memory[byte] === 1);
  }

  /** Moves the locks from another descriptor of the same file, with no moment in which neither has them. */
  takeOverFrom(otherFd: number): void {
    for (const byte of this.held) this.lock(byte);
    this.unlock(this.held, otherFd);
  }

  /** Throws, with the old locks still held, if another process is in the way. */
  set(access: Access): void {
    const wanted = this.bytesFor(access);
    const added = [...wanted].filter((byte) => this.memory[byte] === 0);
    try {
      // Lock first and look second: of two processes that race, at least one sees the other.
      for (const byte of added) this.lock(byte);
      for (const byte of added) this.checkOpposite(byte);
    } catch (error) {
      this.unlock(added);
      throw error;
    }
    this.unlock(this.held.filter((byte) => !wanted.has(byte)));
    this.memory.fill(0);
    for (const byte of wanted) this.memory[byte] = 1;
  }

  private bytesFor({ read, write }: Access): Set<number> {
    if (!read && !write) return new Set();
    const denied = this.forceShare ? [] : CHANGES;
    const used = write ? [Permission.read, ...CHANGES] : [Permission.read];
    return new Set([...denied.map((bit) => DENIES + bit), ...used.map((bit) => USES + bit)]);
  }

  private lock(byte: number): void {
    const outcome = native.lockRange(this.fd, 'read', byte, 1);
    if (outcome === -constants.errno.EAGAIN)
      throw this.conflict('is locked by another process. Stop that process.');
    check(outcome, `Cannot lock ${this.filename} (locking=off opens it without locks)`);
  }

  private checkOpposite(byte: number): void {
    const denies = byte >= DENIES;
    const opposite = denies ? byte - DENIES + USES : byte - USES + DENIES;
    if (check(native.lockHolder(this.fd, opposite, 1), `Cannot test the locks of ${this.filename}`) === 0)
      return;
    throw this.conflict(
      denies
        ? 'is locked for writing by another process. Stop that process, or open it read-only with force-share=on.'
        : 'is in use by another process, which has locked it against changes. Stop that process, or open it read-only.',
    );
  }

  private conflict(text: string): EngineError {
    return new EngineError('EBUSY', `${this.filename} ${text}`);
  }

  private unlock(bytes: number[], fd = this.fd): void {
    for (const byte of bytes) native.lockRange(fd, 'unlock', byte, 1);
  }
}
