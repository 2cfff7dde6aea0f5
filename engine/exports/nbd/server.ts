import { SocketStream } from '../../aio/socket-stream.js';
import type { Stream } from '../../aio/stream.js';
import type { HomeCall, Values } from '../../thread.js';
import type { ExportedBitmap, ExportServer, ServerContext } from '../export.js';
import { bitmapContext } from './bitmap-context.js';
import {
  addToTally,
  PeerCall,
  type Place,
  releaseSeat,
  type Seats,
  type Tally,
  type Terms,
} from './catalog.js';
import { Connection } from './connection.js';
import { contextsFor, type MetaContext } from './contexts.js';

export interface NbdSetup {
  allocationDepth: boolean;
  bitmaps: ExportedBitmap[];
  clients: Tally;
  seats: Seats;
}

/** This thread's servers by address, for the streams that cannot travel as a descriptor. */
export const localServers = new Map<number, NbdExportServer>();

/** One IOThread's connections to an NBD export. */
export class NbdExportServer implements ExportServer {
  private readonly contexts: MetaContext[];
  private readonly connections = new Map<Connection, Promise<void>>();
  private readonly address: number;

  constructor(
    private readonly context: ServerContext,
    private readonly setup: NbdSetup,
  ) {
    this.contexts = [...contextsFor(context.backend, setup), ...setup.bitmaps.map(bitmapContext)];
    this.address = context.thread.port.answerCalls((call) => this.answer(call));
    localServers.set(this.address, this);
  }

  describe(): { place: Place; contexts: string[] } {
    return {
      place: { threadIndex: this.context.thread.port.index, address: this.address },
      contexts: this.contexts.map(({ name }) => name),
    };
  }

  /** Takes over a client. */
  adopt(stream: Stream, terms: Terms, holdsSeat: boolean): void {
    const connection = new Connection(this.context, stream, terms, this.contexts);
    const { thread } = this.context;
    const { clients, seats } = this.setup;
    addToTally(thread, clients, 1);
    if (holdsSeat) addToTally(thread, seats.taken, 1);
    const served = connection.serve().then(() => {
      this.connections.delete(connection);
      addToTally(thread, clients, -1);
      if (holdsSeat) releaseSeat(thread, seats);
    });
    this.connections.set(connection, served);
  }

  async close(): Promise<void> {
    localServers.delete(this.address);
    this.context.thread.port.stopAnswering(this.address);
    for (const connection of this.connections.keys()) connection.close();
    await Promise.all(this.connections.values());
  }

  private answer({ operation, args }: HomeCall): Values {
    if (operation === PeerCall.measure) return [this.context.backend.size];
    const [fd = -1, holdsSeat, mode = 0, sizeBytes = 0, contextChoice = 0] = args;
    this.adopt(
      new SocketStream(this.context.thread.aio, fd),
      { mode, sizeBytes, contextChoice },
      holdsSeat === 1,
    );
    return [];
  }
}

export function createNbdServer(context: ServerContext, setup: NbdSetup): NbdExportServer {
  return new NbdExportServer(context, setup);
}
