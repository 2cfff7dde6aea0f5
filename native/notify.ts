import { native, type Outcome } from './index.js';

interface NativeDatagrams {
  /** `name` is a unix socket's path, or a zero byte and an abstract name. Blocks while the receiver's queue is full. */
  sendDatagram(name: Uint8Array, message: Uint8Array, timeoutSeconds: number): Outcome;
}

export const datagrams = native as unknown as NativeDatagrams;
