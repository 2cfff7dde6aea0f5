import { EngineError } from '../../config/errors.js';
import type { HomeCall, Values } from '../../engine/thread.js';

const ADDRESSES_PER_LIFE = 2 ** 32;

/** The handlers of `ThreadPort.answerCalls`. Their addresses are negative, and so apart from node ids. */
export class Answerers {
  private readonly handlers = new Map<number, (call: HomeCall) => Values>();
  private lastAddress: number;

  /** Others may still know the addresses of this thread's predecessors. */
  constructor(deathCount: number) {
    this.lastAddress = -deathCount * ADDRESSES_PER_LIFE;
  }

  add(handler: (call: HomeCall) => Values): number {
    this.handlers.set(--this.lastAddress, handler);
    return this.lastAddress;
  }

  remove(address: number): void {
    this.handlers.delete(address);
  }

  serve(call: HomeCall): Promise<Values> {
    return new Promise((resolve) => {
      const handler = this.handlers.get(call.nodeId);
      if (handler === undefined) throw new EngineError('ENOTCONN', 'The server has stopped.');
      resolve(handler(call));
    });
  }
}
