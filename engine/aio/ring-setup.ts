import { constants } from 'node:os';
import { EngineError } from '../../config/errors.js';
import { check, native } from '../../native/index.js';
import { CompletionEntry, Feature, MappingOffset, Parameters, SetupFlag, Tally } from './ring-layout.js';

export const SUBMISSION_ENTRIES = 256;
/** More completions than this wait in the kernel; none is lost. */
export const COMPLETION_ENTRIES = 2048;

const LINUX_5_19 = SetupFlag.submitAll | SetupFlag.entries128 | SetupFlag.taskRunFlag;
/** Best first. */
const FLAG_CHOICES = [
  LINUX_5_19 | SetupFlag.singleIssuer | SetupFlag.deferTaskRun,
  LINUX_5_19 | SetupFlag.cooperativeTaskRun,
  0,
];
/** Linux 5.7 has them all, and every operation that is used without a check. */
const NEEDED_FEATURES = Feature.singleMapping | Feature.noDrop | Feature.fastPoll;

/** A new io_uring and its shared memory. */
export interface MappedRing {
  fd: number;
  /** For `native.ringClose`. */
  handle: number;
  tally: Int32Array;
  parameters: Uint32Array;
  rings: Int32Array;
  entries: Int32Array;
  entryWords: number;
}

/** Throws an `EngineError` that says why the host has no io_uring for us. */
export function setUpRing(): MappedRing {
  const { fd, parameters } = create();
  const tally = new Int32Array(new SharedArrayBuffer(Tally.words * 4));
  const handle = check(native.ringAdopt(fd, parameters, tally), 'Cannot set up an io_uring');
  try {
    if ((parameters[Parameters.features]! & NEEDED_FEATURES) !== NEEDED_FEATURES) {
      throw new EngineError('ENOSYS', 'io_uring is unavailable: it needs Linux 5.7 or newer');
    }
    const entryWords = parameters[Parameters.flags]! & SetupFlag.entries128 ? 32 : 16;
    const ringBytes = Math.max(
      parameters[Parameters.submissionArray]! + SUBMISSION_ENTRIES * 4,
      parameters[Parameters.completionArray]! + COMPLETION_ENTRIES * CompletionEntry.words * 4,
    );
    const rings = map(fd, MappingOffset.rings, ringBytes);
    const entries = map(fd, MappingOffset.entries, SUBMISSION_ENTRIES * entryWords * 4);
    return { fd, handle, tally, parameters, rings, entries, entryWords };
  } catch (error) {
    native.ringClose(handle);
    throw error;
  }
}

/** Why io_uring is unusable here, or undefined if it works. */
export function probeIoUring(): string | undefined {
  try {
    native.ringClose(setUpRing().handle);
    return undefined;
  } catch (error) {
    return EngineError.from(error).message;
  }
}

function create(): { fd: number; parameters: Uint32Array } {
  let fd = 0;
  for (const flags of FLAG_CHOICES) {
    const parameters = new Uint32Array(Parameters.words);
    parameters[Parameters.flags] = flags | SetupFlag.completionSize;
    parameters[Parameters.completionEntries] = COMPLETION_ENTRIES;
    fd = native.ringSetup(SUBMISSION_ENTRIES, parameters);
    if (fd >= 0) return { fd, parameters };
    if (fd !== -constants.errno.EINVAL) break;
  }
  const { code, message } = EngineError.fromErrno(fd, 'io_uring is unavailable');
  const hint =
    code === 'ENOMEM'
      ? 'raise the locked-memory limit, "ulimit -l"'
      : 'a seccomp profile, kernel.io_uring_disabled or the kernel itself refuses it';
  throw new EngineError(code, `${message} (${hint})`);
}

function map(fd: number, offset: number, length: number): Int32Array {
  const mapping = native.mapShared(fd, offset, length);
  if (typeof mapping === 'number') throw EngineError.fromErrno(mapping, 'Cannot map an io_uring');
  return new Int32Array(mapping);
}
