import { constants } from 'node:os';
import { check, native, type Outcome } from '../../native/index.js';
import type { IoBuffer } from './buffer.js';
import { type Completion, Completions } from './completions.js';
import type { EventLoop, Source } from './event-loop.js';
import type { FileIo } from './file-io.js';
import {
  CompletionEntry,
  ENTER_GET_EVENTS,
  EVENTFD_DISABLED,
  FSYNC_DATA_ONLY,
  MessageFlag,
  Opcode,
  Parameters,
  REGISTER_EVENTFD,
  SetupFlag,
  Submission,
  SubmissionRingFlag,
  Tally,
} from './ring-layout.js';
import { COMPLETION_ENTRIES, setUpRing, SUBMISSION_ENTRIES } from './ring-setup.js';
import type { Vectors } from './vectors.js';

export { probeIoUring } from './ring-setup.js';

const { EAGAIN, EBUSY, EINTR } = constants.errno;
const TWO_TO_32 = 2 ** 32;
const NEEDS_ENTER = SubmissionRingFlag.taskRun | SubmissionRingFlag.overflow;

/** One thread's io_uring. Operations gather in the mapped ring, and each turn of the loop submits them in one call. */
export class Ring implements FileIo, Source {
  /** Whether `command` may be used. */
  readonly supportsCommands: boolean;
  private readonly fd: number;
  private readonly handle: number;
  private readonly tally: Int32Array;
  private readonly rings: Int32Array;
  private readonly entries: Int32Array;
  private readonly entryWords: number;
  /** Where the rings' fields are in `rings`. */
  private readonly at: Record<
    `submission${'Tail' | 'Flags'}` | `completion${'Head' | 'Tail' | 'Flags' | 'Array'}`,
    number
  >;
  private readonly completions = new Completions();
  private unsubmitted = 0;

  constructor(private readonly loop: EventLoop) {
    const { fd, handle, tally, parameters, rings, entries, entryWords } = setUpRing();
    const word = (field: number): number => parameters[field]! / 4;
    this.fd = fd;
    this.handle = handle;
    this.tally = tally;
    this.rings = rings;
    this.entries = entries;
    this.entryWords = entryWords;
    this.supportsCommands = (parameters[Parameters.flags]! & SetupFlag.entries128) !== 0;
    this.at = {
      submissionTail: word(Parameters.submissionTail),
      submissionFlags: word(Parameters.submissionFlags),
      completionHead: word(Parameters.completionHead),
      completionTail: word(Parameters.completionTail),
      completionFlags: word(Parameters.completionFlags),
      completionArray: word(Parameters.completionArray),
    };
    for (let index = 0; index < SUBMISSION_ENTRIES; index++)
      rings[word(Parameters.submissionArray) + index] = index;
    // With deferred task work the ring's own descriptor never polls readable, but an eventfd is signalled.
    const registered = native.ringRegister(fd, REGISTER_EVENTFD, Int32Array.of(loop.doorbell.eventFd), 1);
    if (registered < 0) this.close();
    check(registered, 'io_uring is unavailable: cannot register an eventfd');
    loop.add(this);
  }

  read(fd: number, buffer: IoBuffer, offset: number): Promise<Outcome> {
    return new Promise((resolve) => {
      this.prepare(Opcode.read, fd, offset, buffer.address, buffer.length, resolve, buffer);
    });
  }

  write(fd: number, buffer: IoBuffer, offset: number): Promise<Outcome> {
    return new Promise((resolve) => {
      this.prepare(Opcode.write, fd, offset, buffer.address, buffer.length, resolve, buffer);
    });
  }

  dataSync(fd: number): Promise<Outcome> {
    return new Promise((resolve) => {
      const entry = this.prepare(Opcode.fsync, fd, 0, 0, 0, resolve);
      this.entries[entry + Submission.operationFlags] = FSYNC_DATA_ONLY;
    });
  }

  allocate(fd: number, mode: number, offset: number, length: number): Promise<Outcome> {
    return new Promise((resolve) => {
      // This operation takes its length in the address field, and its mode in the length field.
      this.prepare(Opcode.fallocate, fd, offset, length, mode, resolve);
    });
  }

  /** Its completion may be slow to wake a sleeping loop: see `SocketStream`. */
  receive(fd: number, buffer: IoBuffer, done: Completion): void {
    this.prepare(Opcode.receive, fd, 0, buffer.address, buffer.length, done, buffer);
  }

  /** Never waits for room. `message` holds a `struct msghdr`. The caller keeps what that points to alive. */
  sendMessage(fd: number, message: IoBuffer, done: Completion): void {
    const entry = this.prepare(Opcode.sendMessage, fd, 0, message.address, 1, done, message);
    this.entries[entry + Submission.operationFlags] = MessageFlag.dontWait | MessageFlag.noSignal;
  }

  /** Sends a device's own command, with up to 20 words of `data` inside the entry. */
  command(fd: number, operation: number, vectors: Vectors, data: Int32Array, done: Completion): void {
    const { storage, count } = vectors;
    const entry = this.prepare(Opcode.command, fd, operation, storage.address, count, done, storage);
    for (let index = 0; index < data.length; index++)
      this.entries[entry + Submission.command + index] = data[index]!;
  }

  /** The same, for a command that holds the address of one buffer, if it has one, at `addressWord` of its `data`. */
  commandWithBuffer(
    fd: number,
    operation: number,
    data: Int32Array,
    addressWord: number,
    buffer: IoBuffer | undefined,
    done: Completion,
  ): void {
    const start = this.prepare(Opcode.command, fd, operation, 0, 0, done, buffer) + Submission.command;
    const address = buffer?.address ?? 0;
    for (let index = 0; index < data.length; index++) this.entries[start + index] = data[index]!;
    this.entries[start + addressWord] = address;
    this.entries[start + addressWord + 1] = address / TWO_TO_32;
  }

  poll(): boolean {
    const submitted = this.unsubmitted > 0;
    if (submitted || (Atomics.load(this.rings, this.at.submissionFlags) & NEEDS_ENTER) !== 0) {
      this.enter();
      this.reap();
      return true;
    }
    return this.reap();
  }

  setAsleep(asleep: boolean): void {
    Atomics.store(this.rings, this.at.completionFlags, asleep ? 0 : EVENTFD_DISABLED);
  }

  /**
   * Has the thread's death take back its FUSE entries without losing a request. The kernel may then fill the buffers
   * of any command until the thread is gone, so another thread must keep them alive.
   */
  cancelCommandsOnExit(): void {
    this.tally[Tally.servesFuse] = 1;
  }

  /** A descriptor that keeps the kernel from tearing the ring down, until the caller closes it. */
  hold(): number {
    return check(native.duplicate(this.fd), 'Cannot hold an io_uring open');
  }

  close(): void {
    native.ringClose(this.handle);
  }

  /** Fills the next entry and returns its position. */
  private prepare(
    opcode: number,
    fd: number,
    offset: number,
    address: number,
    length: number,
    done: Completion,
    buffer?: IoBuffer,
  ): number {
    while (this.unsubmitted === SUBMISSION_ENTRIES) {
      // The kernel may take nothing until some completions are out of its way.
      if (this.enter() === 0) this.reap();
    }
    const { entries, tally } = this;
    const onDisk =
      opcode === Opcode.command || opcode === Opcode.receive || opcode === Opcode.sendMessage ? 0 : 1;
    const entry = (tally[Tally.submissionTail]! & (SUBMISSION_ENTRIES - 1)) * this.entryWords;
    entries[entry + Submission.opcode] = opcode;
    entries[entry + Submission.fd] = fd;
    entries[entry + Submission.offset] = offset;
    entries[entry + Submission.offset + 1] = offset / TWO_TO_32;
    entries[entry + Submission.address] = address;
    entries[entry + Submission.address + 1] = address / TWO_TO_32;
    entries[entry + Submission.length] = length;
    entries[entry + Submission.operationFlags] = 0;
    entries[entry + Submission.userData] = this.completions.add(done, buffer);
    entries[entry + Submission.userData + 1] = onDisk;
    // Other operations read these words as options of their own.
    for (let word = Submission.command; word < Submission.command + 4; word++) entries[entry + word] = 0;
    tally[Tally.submissionTail]!++;
    tally[Tally.diskCount]! += onDisk;
    if (this.unsubmitted++ === 0) this.loop.wake();
    return entry;
  }

  /** Returns how many entries the kernel took. */
  private enter(): number {
    // The kernel reads the ring only inside the call below, so a plain store will do.
    this.rings[this.at.submissionTail] = this.tally[Tally.submissionTail]!;
    const outcome = native.ringEnter(this.fd, this.unsubmitted, ENTER_GET_EVENTS);
    if (outcome === -EINTR || outcome === -EAGAIN || outcome === -EBUSY) return 0;
    this.unsubmitted -= check(outcome, 'io_uring_enter failed');
    return outcome;
  }

  private reap(): boolean {
    const { rings, at, tally } = this;
    const tail = Atomics.load(rings, at.completionTail);
    if (tally[Tally.completionHead]! === tail) return false;
    // A callback that finds the submission ring full reaps too, so the head may pass `tail`.
    while (((tail - tally[Tally.completionHead]!) | 0) > 0) {
      const entry =
        at.completionArray +
        (tally[Tally.completionHead]! & (COMPLETION_ENTRIES - 1)) * CompletionEntry.words;
      tally[Tally.completionHead]!++;
      tally[Tally.diskCount]! -= rings[entry + CompletionEntry.userData + 1]!;
      this.completions.complete(
        rings[entry + CompletionEntry.userData]!,
        rings[entry + CompletionEntry.result]!,
      );
    }
    Atomics.store(rings, at.completionHead, tally[Tally.completionHead]!);
    return true;
  }
}
