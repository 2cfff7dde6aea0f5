import { EngineError, hasCode } from '../../../config/errors.js';
import { tuneConnection } from '../../net/address.js';
import type { Thread } from '../../thread.js';
import type { ExportServer } from '../export.js';
import { Acceptor } from './acceptor.js';
import { type Listing, passDescriptor, PeerCall, type Place, releaseSeat } from './catalog.js';
import { type FrontSetup, Newcomer } from './newcomer.js';

/** One IOThread's part in the NBD server before a client has chosen an export. It never waits for the supervisor. */
export class Front implements ExportServer {
  private readonly address: number;
  private readonly newcomers = new Map<Newcomer, Promise<void>>();
  private listings: readonly Listing[] = [];
  private acceptor: Acceptor | undefined;

  constructor(
    private readonly thread: Thread,
    private readonly setup: FrontSetup,
  ) {
    this.address = thread.port.answerCalls(({ args: [fd = -1] }) => {
      this.greet(fd);
      return [];
    });
  }

  place(): Place {
    return { threadIndex: this.thread.port.index, address: this.address };
  }

  /** Accepts clients, and deals them out to `fronts` in turn. */
  accept(fds: number[], fronts: Place[]): void {
    let turn = 0;
    this.stopAccepting();
    this.acceptor = new Acceptor(this.thread, fds, this.setup.seats, (fd) => {
      const release = (): void => {
        releaseSeat(this.thread, this.setup.seats);
      };
      passDescriptor(this.thread, fronts[turn++ % fronts.length]!, PeerCall.greet, [fd]).then(
        release,
        release,
      );
    });
  }

  stopAccepting(): void {
    this.acceptor?.close();
    this.acceptor = undefined;
  }

  /** Adds a listing, or replaces the one of its name. */
  publish(listing: Listing): void {
    const { listings } = this;
    const index = listings.findIndex(({ name }) => name === listing.name);
    this.listings =
      index < 0 ? [...listings, listing] : listings.map((old, at) => (at === index ? listing : old));
  }

  withdraw(name: string): void {
    this.listings = this.listings.filter((listing) => listing.name !== name);
  }

  async close(): Promise<void> {
    this.stopAccepting();
    this.thread.port.stopAnswering(this.address);
    for (const newcomer of this.newcomers.keys()) newcomer.close();
    await Promise.all(this.newcomers.values());
  }

  private greet(fd: number): void {
    tuneConnection(fd);
    const newcomer = new Newcomer(this.thread, this.setup, fd, () => this.listings);
    const handled = newcomer.run().catch((error: unknown) => {
      // Health checks and listings connect and leave all the time.
      const level = hasCode(error, 'ECONNRESET', 'EPIPE', 'ENOTCONN') ? 'debug' : 'warn';
      this.thread.log[level]({}, `An NBD client's handshake failed: ${EngineError.from(error).message}`);
    });
    this.newcomers.set(
      newcomer,
      handled.finally(() => this.newcomers.delete(newcomer)),
    );
  }
}
