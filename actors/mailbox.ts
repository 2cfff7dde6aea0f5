import { RingBuffer } from 'ringbuf.js';
import { EngineError, type ErrorRecord } from '../config/errors.js';
import { Queue } from '../engine/queue.js';
import { CallInDoubt, type Values } from '../engine/thread.js';
import type { Doorbell } from '../engine/aio/doorbell.js';
import type { EventLoop } from '../engine/aio/event-loop.js';

export type CallHandler = (operation: number, args: Values) => Values | Promise<Values>;

/** The most arguments, or results, that a call has. */
export const MAX_VALUES = 12;
const Field = { kind: 0, token: 1, operation: 2, count: 3, values: 4, total: 4 + MAX_VALUES } as const;
/** A failure's values are its errno and the length of its text, which follows in the text ring. */
const Kind = { call: 0, result: 1, failure: 2 } as const;

/** Calls in flight each way. A ring has room for these and for as many answers, so it is never full. */
const MAX_CALLS = 256;
const TEXT_BYTES = 16 * 1024;

interface Direction {
  messages: SharedArrayBuffer;
  text: SharedArrayBuffer;
}

/** One side's view of a mailbox's memory. */
export interface MailboxEnd {
  incoming: Direction;
  outgoing: Direction;
}

export function createMailboxEnds(): [MailboxEnd, MailboxEnd] {
  const [there, back] = [0, 1].map(() => ({
    messages: RingBuffer.getStorageForCapacity(2 * MAX_CALLS * Field.total, Float64Array),
    text: RingBuffer.getStorageForCapacity(TEXT_BYTES, Uint8Array),
  })) as [Direction, Direction];
  return [
    { outgoing: there, incoming: back },
    { outgoing: back, incoming: there },
  ];
}

interface Call {
  operation: number;
  args: Values;
  resolve(results: Values): void;
  reject(error: EngineError): void;
}

/** Calls between two threads, both ways, as fixed-size descriptors in shared rings. Payloads stay where they are. */
export class Mailbox {
  private readonly incoming: RingBuffer;
  private readonly outgoing: RingBuffer;
  private readonly incomingText: RingBuffer;
  private readonly outgoingText: RingBuffer;
  private readonly received = new Float64Array(Field.total);
  private readonly toSend = new Float64Array(Field.total);
  private readonly inFlight: (Call | undefined)[] = [];
  private readonly freeTokens = Array.from({ length: MAX_CALLS }, (_, token) => MAX_CALLS - 1 - token);
  private readonly backlog = new Queue<Call>();
  /** The arguments of the peer's calls that are being answered, by token. */
  private readonly answering: (Values | undefined)[] = [];
  private readonly stopListening: () => void;
  private closedBy: EngineError | undefined;

  constructor(
    loop: EventLoop,
    { incoming, outgoing }: MailboxEnd,
    private readonly peer: Doorbell,
    private readonly handler: CallHandler,
  ) {
    this.incoming = new RingBuffer(incoming.messages, Float64Array);
    this.outgoing = new RingBuffer(outgoing.messages, Float64Array);
    this.incomingText = new RingBuffer(incoming.text, Uint8Array);
    this.outgoingText = new RingBuffer(outgoing.text, Uint8Array);
    this.stopListening = loop.onRing(this.receive);
  }

  /** Calls reach the peer's handler in the order they were made. */
  call(operation: number, args: Values): Promise<Values> {
    if (args.length > MAX_VALUES) throw new RangeError(`A call takes ${MAX_VALUES} arguments at most`);
    return new Promise((resolve, reject) => {
      if (this.closedBy !== undefined) reject(this.closedBy);
      else if (this.freeTokens.length === 0) this.backlog.push({ operation, args, resolve, reject });
      else this.begin(this.freeTokens.pop()!, { operation, args, resolve, reject });
    });
  }

  /** Fails every unanswered and future call with `reason`. */
  close(reason: EngineError): void {
    this.closedBy = reason;
    this.stopListening();
    for (const call of this.inFlight.splice(0)) call?.reject(reason);
    for (let call; (call = this.backlog.shift()) !== undefined;) call.reject(reason);
  }

  /** Like `close`, for a peer that has died. What it sent still counts, and the calls that it took are in doubt. */
  closeAfterDeath(reason: EngineError): void {
    this.receive();
    const unread = new Set<number>();
    while (this.outgoing.pop(this.toSend) > 0) {
      if (this.toSend[Field.kind] === Kind.call) unread.add(this.toSend[Field.token]!);
    }
    const doubt = new CallInDoubt(reason.code, reason.message);
    for (const [token, call] of this.inFlight.entries()) if (!unread.has(token)) call?.reject(doubt);
    this.close(reason);
  }

  isAnswering(matches: (args: Values) => boolean): boolean {
    return this.answering.some((args) => args !== undefined && matches(args));
  }

  private readonly receive = (): void => {
    while (this.closedBy === undefined && this.incoming.pop(this.received) > 0) this.dispatch();
  };

  private begin(token: number, call: Call): void {
    this.inFlight[token] = call;
    this.send(Kind.call, token, call.args, call.operation);
  }

  private send(kind: number, token: number, values: Values, operation = 0): void {
    if (this.closedBy !== undefined) return;
    const message = this.toSend;
    message[Field.kind] = kind;
    message[Field.token] = token;
    message[Field.operation] = operation;
    message[Field.count] = values.length;
    for (let index = 0; index < values.length; index++) message[Field.values + index] = values[index]!;
    this.outgoing.push(message);
    this.peer.ring();
  }

  private dispatch(): void {
    const message = this.received;
    const token = message[Field.token]!;
    const values: number[] = [];
    for (let index = 0; index < message[Field.count]!; index++) values.push(message[Field.values + index]!);
    if (message[Field.kind] === Kind.call) {
      void this.answer(token, message[Field.operation]!, values);
      return;
    }
    const call = this.inFlight[token]!;
    if (message[Field.kind] === Kind.result) call.resolve(values);
    else call.reject(this.receiveFailure(values));
    this.inFlight[token] = undefined;
    const next = this.backlog.shift();
    if (next === undefined) this.freeTokens.push(token);
    else this.begin(token, next);
  }

  private async answer(token: number, operation: number, args: Values): Promise<void> {
    this.answering[token] = args;
    try {
      const results = await this.handler(operation, args);
      if (results.length > MAX_VALUES) throw new RangeError(`A call has ${MAX_VALUES} results at most`);
      this.send(Kind.result, token, results);
    } catch (cause) {
      const error = EngineError.from(cause);
      const text = Buffer.from(JSON.stringify(error.toRecord()));
      // In a storm of errors, some arrive as a bare errno.
      const textLength = text.length <= this.outgoingText.availableWrite() ? this.outgoingText.push(text) : 0;
      this.send(Kind.failure, token, [error.errno, textLength]);
    }
    this.answering[token] = undefined;
  }

  private receiveFailure([errno = 0, textLength = 0]: Values): EngineError {
    if (textLength === 0) return EngineError.fromErrno(errno, 'The request failed');
    const text = Buffer.alloc(textLength);
    this.incomingText.pop(text);
    return EngineError.fromRecord(JSON.parse(text.toString()) as ErrorRecord);
  }
}
