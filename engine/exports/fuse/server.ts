import { EngineError } from '../../../config/errors.js';
import type { ExportServer, ServerContext } from '../export.js';
import { Attributes } from './attributes.js';
import { DeviceTransport } from './device-transport.js';
import { FuseHandler } from './handler.js';
import { RingTransport } from './ring-transport.js';

export interface FuseSetup {
  attributeMemory: Float64Array;
  growable: boolean;
  allowOther: boolean;
}

/** What a read or a ring entry ends with once the file is unmounted or the connection is aborted. */
const DISCONNECTED = ['ENODEV', 'ENOTCONN', 'ECONNABORTED'];

/** One IOThread's part in a FUSE export. The descriptors are the controller's. */
export class FuseServer implements ExportServer {
  private readonly handler: FuseHandler;
  private device: DeviceTransport | undefined;
  private ring: RingTransport | undefined;
  private serving = false;

  constructor(
    private readonly context: ServerContext,
    { attributeMemory, growable, allowOther }: FuseSetup,
  ) {
    const attributes = new Attributes(attributeMemory, context.backend.writable, allowOther);
    this.handler = new FuseHandler(context.backend, attributes, growable, context.log);
  }

  /** Why this thread cannot serve ring queues, if it cannot. */
  findRingProblem(): string | undefined {
    try {
      return this.context.thread.aio.requireRing().supportsCommands ? undefined : 'io_uring is too old';
    } catch (error) {
      return EngineError.from(error).message;
    }
  }

  serveRing(fd: number, queues: number[], depth: number): void {
    this.ring = new RingTransport(
      this.context.thread.aio,
      fd,
      this.handler,
      { queues, depth },
      this.onFailure,
    );
    this.ring.register();
    this.serving = true;
  }

  serveDevice(fd: number, depth: number): void {
    this.device = new DeviceTransport(this.context.thread, fd, this.handler, depth, this.onFailure);
    this.serving = true;
  }

  /** Where the connection outlives the export, ring entries stay, and answer with errors, until it ends. */
  async close(): Promise<void> {
    this.serving = false;
    await this.device?.close();
    if (this.ring?.isLive === true) await this.ring.released;
  }

  private readonly onFailure = (error: EngineError): void => {
    if (!this.serving) return;
    this.serving = false;
    this.context.end(DISCONNECTED.includes(error.code) ? 'it was unmounted' : error.message);
  };
}

export function createFuseServer(context: ServerContext, setup: FuseSetup): FuseServer {
  return new FuseServer(context, setup);
}
