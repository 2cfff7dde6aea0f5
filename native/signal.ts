import { native, type Outcome } from './index.js';

/** For descriptors that another process shares. None of these waits, whatever that process does. */
interface NativeSignals {
  /** Must have succeeded, on any thread, before `signalPassedEventFd`. It may be repeated. */
  prepareSignals(): Outcome;
  signalPassedEventFd(fd: number): Outcome;
  /** Fails if the socket is full, and then it has been signalled already. */
  signalPassedSocket(fd: number): Outcome;
}

export const signals = native as unknown as NativeSignals;
