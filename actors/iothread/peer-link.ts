import { receiveMessageOnPort } from 'node:worker_threads';
import type { EngineError } from '../../config/errors.js';
import { IoBuffer } from '../../engine/aio/buffer.js';
import type { Doorbell } from '../../engine/aio/doorbell.js';
import type { EventLoop } from '../../engine/aio/event-loop.js';
import type { HomeCall, Values } from '../../engine/thread.js';
import { Mailbox } from '../mailbox.js';
import type { PeerSetup } from '../messages.js';

/** Without `shared`, the sender no longer has that memory. */
interface MemoryNews {
  id: number;
  shared?: SharedArrayBuffer;
}

/** In a message, the call's own arguments follow these. */
const Field = { nodeId: 0, memoryId: 1, start: 2, length: 3, args: 4 } as const;
const NO_MEMORY = 0;
/** The buffer lies in a `Mapping`, which all threads have, and its start is an address. */
const FOREIGN_MEMORY = -1;

/**
 * Carries calls between two IOThreads. A buffer travels as a place in a block of shared memory. The block itself is
 * sent once, so the receiver holds it alive even if the sender dies in the middle of a call.
 */
export class PeerLink {
  private readonly mailbox: Mailbox;
  private readonly sent = new WeakMap<SharedArrayBuffer, number>();
  private readonly received = new Map<number, IoBuffer>();
  private readonly forgotten = new FinalizationRegistry<number>((id) => {
    this.setup.port.postMessage({ id } satisfies MemoryNews);
  });
  private lastMemoryId = NO_MEMORY;

  constructor(
    loop: EventLoop,
    private readonly setup: PeerSetup,
    peer: Doorbell,
    serve: (call: HomeCall) => Promise<Values>,
  ) {
    this.mailbox = new Mailbox(loop, setup.mailbox, peer, (operation, values) => {
      const buffer = this.buffer(values[Field.memoryId]!, values[Field.start]!, values[Field.length]!);
      return serve({ nodeId: values[Field.nodeId]!, operation, args: values.slice(Field.args), buffer });
    });
  }

  call({ nodeId, operation, args, buffer }: HomeCall): Promise<Values> {
    if (buffer === undefined) return this.mailbox.call(operation, [nodeId, NO_MEMORY, 0, 0, ...args]);
    if (buffer.isForeign) {
      return this.mailbox.call(operation, [nodeId, FOREIGN_MEMORY, buffer.address, buffer.length, ...args]);
    }
    const { shared, start, length } = buffer.toRecord();
    return this.mailbox.call(operation, [
      nodeId,
      this.sent.get(shared) ?? this.send(shared),
      start,
      length,
      ...args,
    ]);
  }

  /** The peer has died. Its calls run on. */
  closeAfterDeath(reason: EngineError): void {
    this.mailbox.closeAfterDeath(reason);
    this.setup.port.close();
  }

  /** Whether a call of the peer is running: to one of these nodes, or to any. */
  isServing(nodeIds?: readonly number[]): boolean {
    return this.mailbox.isAnswering((values) => nodeIds?.includes(values[Field.nodeId]!) ?? true);
  }

  /** The peer has ended. */
  close(reason: EngineError): void {
    this.mailbox.close(reason);
    this.setup.port.close();
  }

  private send(shared: SharedArrayBuffer): number {
    const id = ++this.lastMemoryId;
    this.setup.port.postMessage({ id, shared } satisfies MemoryNews);
    this.sent.set(shared, id);
    this.forgotten.register(shared, id);
    return id;
  }

  private buffer(memoryId: number, start: number, length: number): IoBuffer | undefined {
    if (memoryId === NO_MEMORY) return undefined;
    if (memoryId === FOREIGN_MEMORY) return IoBuffer.foreign(start, length);
    return this.memory(memoryId).slice(start, length);
  }

  private memory(wanted: number): IoBuffer {
    while (!this.received.has(wanted)) {
      const { id, shared } = receiveMessageOnPort(this.setup.port)!.message as MemoryNews;
      if (shared === undefined) this.received.delete(id);
      else this.received.set(id, IoBuffer.fromRecord({ shared, start: 0, length: shared.byteLength }));
    }
    return this.received.get(wanted)!;
  }
}
