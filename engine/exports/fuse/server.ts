import { EngineError } from '../../../config/errors.js';
import { type BufferRecord, IoBuffer } from '../../aio/buffer.js';
import type { ExportServer, ServerContext } from '../export.js';
import { Attributes } from './attributes.js';
import { DeviceTransport, takeDeviceMemory } from './device-transport.js';
import { FuseHandler } from './handler.js';
import { RingTransport, takeRingMemory } from './ring-transport.js';

export interface FuseSetup {
  attributeMemory: Float64Array;
  /** Shared, and set before any request is served. 0 without passthrough. */
  backingId: Int32Array;
  growable: boolean;
  allowOther: boolean;
}

/** What one server serves. A depth is 0 where it has no part in that transport. */
export interface Share {
  fd: number;
  queues: number[];
  ringDepth: number;
  deviceDepth: number;
}

/** Where a share's requests lie. The controller keeps it alive, for the server that follows a dead one. */
export type ShareMemory<Buffer = BufferRecord> = Record<'ring' | 'device', Buffer[]>;

/** What a read or a ring entry ends with once the file is unmounted or the connection is aborted. */
const DISCONNECTED = ['ENODEV', 'ENOTCONN', 'ECONNABORTED'];

/** One IOThread's part in a FUSE export. The descriptors are the controller's. */
export class FuseServer implements ExportServer {
  private readonly handler: FuseHandler;
  private device: DeviceTransport | undefined;
  private ring: RingTransport | undefined;
  private reserved: ShareMemory<IoBuffer> = { ring: [], device: [] };
  private serving = false;

  constructor(
    private readonly context: ServerContext,
    { attributeMemory, backingId, growable, allowOther }: FuseSetup,
  ) {
    const attributes = new Attributes(attributeMemory, context.backend.writable, allowOther);
    this.handler = new FuseHandler(context.backend, attributes, growable, backingId, context.log);
  }

  /** Why this thread cannot serve ring queues, if it cannot. */
  findRingProblem(): string | undefined {
    try {
      return this.context.thread.aio.requireRing().supportsCommands ? undefined : 'io_uring is too old';
    } catch (error) {
      return EngineError.from(error).message;
    }
  }

  reserve({ queues, ringDepth, deviceDepth }: Share): ShareMemory {
    const { buffers } = this.context.thread.aio;
    const ring = ringDepth > 0 ? takeRingMemory(buffers, queues.length * ringDepth) : [];
    const device = deviceDepth > 0 ? takeDeviceMemory(buffers, deviceDepth) : [];
    this.reserved = { ring, device };
    return { ring: ring.map((one) => one.toRecord()), device: device.map((one) => one.toRecord()) };
  }

  /** Follows `reserve`. */
  serve(share: Share): void {
    this.start(share, this.reserved);
  }

  /** Goes on where a server that died left off. */
  takeOver(share: Share, { ring, device }: ShareMemory): void {
    this.start(share, { ring: restore(ring), device: restore(device) });
  }

  isServing(): boolean {
    return this.serving;
  }

  /** Follows `takeOver`. It would block the thread unless every queue of the mount has had entries at one time. */
  prod({ queues }: Share): void {
    for (const queue of queues) this.ring?.prod(queue);
  }

  /** Where the connection outlives the export, ring entries stay, and answer with errors, until it ends. */
  async finish(): Promise<void> {
    this.serving = false;
    await this.device?.close();
    if (this.ring?.isLive === true) await this.ring.released;
  }

  /** Like `finish`, for the ring entries of a server that died and will have no successor. */
  async finishFor({ fd, queues }: Share, { ring }: ShareMemory, mayProd: boolean): Promise<void> {
    const transport = new RingTransport(
      this.context.thread.aio.requireRing(),
      fd,
      this.handler,
      () => undefined,
    );
    try {
      transport.start(queues, restore(ring));
      if (mayProd) for (const queue of queues) transport.prod(queue);
    } catch {
      // The connection has ended already.
    }
    await transport.released;
  }

  async close(): Promise<void> {
    await this.finish();
    for (const buffer of Object.values(this.reserved).flat()) this.context.thread.aio.buffers.give(buffer);
  }

  private start({ fd, queues }: Share, { ring, device }: ShareMemory<IoBuffer>): void {
    const { context, handler, onFailure } = this;
    if (ring.length > 0) {
      this.ring = new RingTransport(context.thread.aio.requireRing(), fd, handler, onFailure);
      this.ring.start(queues, ring);
    }
    if (device.length > 0) this.device = new DeviceTransport(context.thread, fd, handler, device, onFailure);
    this.serving = true;
  }

  private readonly onFailure = (error: EngineError): void => {
    if (!this.serving) return;
    this.serving = false;
    this.context.end(DISCONNECTED.includes(error.code) ? 'it was unmounted' : error.message);
  };
}

function restore(records: BufferRecord[]): IoBuffer[] {
  return records.map((one) => IoBuffer.fromRecord(one));
}

export function createFuseServer(context: ServerContext, setup: FuseSetup): FuseServer {
  return new FuseServer(context, setup);
}
