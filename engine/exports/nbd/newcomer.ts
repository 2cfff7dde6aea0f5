import { EngineError } from '../../../config/errors.js';
import { check, native } from '../../../native/index.js';
import { SocketStream } from '../../aio/socket-stream.js';
import { MessageStream } from '../../nbd/messages.js';
import { tuneConnection } from '../../net/address.js';
import { relay } from '../../net/relay.js';
import type { ServerSecurity } from '../../net/tls.js';
import type { Thread } from '../../thread.js';
import {
  addToTally,
  callPeer,
  type Listing,
  passDescriptor,
  PeerCall,
  releaseSeat,
  type Seats,
  nextServer,
  type Place,
  type Terms,
} from './catalog.js';
import { type Agreement, Handshake } from './handshake.js';
import { localServers } from './server.js';

export interface FrontSetup {
  seats: Seats;
  /** 0 for no limit. */
  handshakeMaxSeconds: number;
  security: ServerSecurity | undefined;
}

/** A client from its first byte until an export's server has it. */
export class Newcomer {
  private readonly socket: SocketStream;
  private readonly messages: MessageStream;
  private enrolledIn: Listing | undefined;
  private holdsStream = true;

  constructor(
    private readonly thread: Thread,
    private readonly setup: FrontSetup,
    fd: number,
    private readonly listings: () => readonly Listing[],
  ) {
    this.socket = new SocketStream(thread.aio, fd);
    this.messages = new MessageStream(this.socket, thread.aio.buffers);
  }

  async run(): Promise<void> {
    addToTally(this.thread, this.setup.seats.taken, 1);
    try {
      const agreement = await this.negotiate();
      if (agreement !== undefined) await this.handOver(agreement);
    } finally {
      this.close();
      if (this.enrolledIn !== undefined) addToTally(this.thread, this.enrolledIn.clients, -1);
      releaseSeat(this.thread, this.setup.seats);
    }
  }

  close(): void {
    if (this.holdsStream) this.messages.stream.close();
  }

  private async negotiate(): Promise<Agreement | undefined> {
    const { security, handshakeMaxSeconds } = this.setup;
    const handshake = new Handshake(this.messages, {
      listings: this.listings,
      measure: ({ servers }) =>
        callPeer(this.thread, servers[0]!, PeerCall.measure, []).then(
          ([sizeBytes]) => sizeBytes,
          () => undefined,
        ),
      enrol: (listing) => {
        addToTally(this.thread, listing.clients, 1);
        this.enrolledIn = listing;
      },
      startTls: security && (() => this.startTls(security)),
    });
    const expire = (): void => {
      this.thread.log.warn({}, `An NBD client did not finish its handshake in ${handshakeMaxSeconds} s`);
      this.close();
    };
    const timer = handshakeMaxSeconds > 0 ? setTimeout(expire, handshakeMaxSeconds * 1000) : undefined;
    return handshake.run().finally(() => {
      clearTimeout(timer);
    });
  }

  private async startTls(security: ServerSecurity): Promise<void> {
    const { acceptTls } = await import('../../net/tls.js');
    const stream = acceptTls(this.socket.detach(), security);
    this.messages.stream = stream;
    await stream.established;
  }

  private async handOver({ listing, terms }: Agreement): Promise<void> {
    const { stream } = this.messages;
    const isHere = ({ threadIndex }: Place): boolean => threadIndex === this.thread.port.index;
    // A TLS session cannot change threads, and a relay would cost more than it spreads.
    const place = (stream === this.socket ? undefined : listing.servers.find(isHere)) ?? nextServer(listing);
    if (isHere(place)) {
      const server = localServers.get(place.address);
      if (server === undefined) throw new EngineError('ENOTCONN', 'the export has been removed');
      server.adopt(stream, terms, true);
      this.holdsStream = false;
    } else if (stream === this.socket) {
      await this.passOn(this.socket.detach(), place, terms, true);
    } else {
      await this.relayTo(place, terms);
    }
  }

  /** A TLS session cannot change threads, so it stays here and the export's thread gets the plain text. */
  private async relayTo(place: Place, terms: Terms): Promise<void> {
    const pair = new Int32Array(2);
    check(native.socketPair(pair), 'cannot create a socket pair');
    pair.forEach(tuneConnection);
    const near = new SocketStream(this.thread.aio, pair[0]!);
    try {
      await this.passOn(pair[1]!, place, terms, false);
      await relay(this.messages.stream, near, this.thread.aio.buffers);
    } finally {
      near.close();
    }
  }

  private async passOn(fd: number, place: Place, terms: Terms, withSeat: boolean): Promise<void> {
    const args = [fd, Number(withSeat), terms.mode, terms.sizeBytes, terms.contextChoice];
    await passDescriptor(this.thread, place, PeerCall.adopt, args);
  }
}
