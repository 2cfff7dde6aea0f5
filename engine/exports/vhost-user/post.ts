import type { Remote } from '../export.js';
import type { VhostUserServer } from './server.js';

export type Server = Remote<VhostUserServer>;

/** One thread's server as the controller sees it, across the deaths of that thread. */
export class Post {
  /** Goes up with each new server, which knows nothing of what the last was told. */
  generation = 0;
  private isLost = false;
  private isGivenUp = false;
  private waiting: (() => void)[] = [];

  constructor(readonly server: Server) {}

  /**
   * Runs calls that fail only if the thread dies, and runs them again once it is back.
   * Resolves to nothing if the export stops instead. Either way the dead server's requests are then over.
   */
  async persist<T>(calls: (server: Server) => Promise<T>): Promise<T | undefined> {
    for (;;) {
      // The new server can be reached a little before `renew`, and would be taken for the old one.
      if (this.isLost && !this.isGivenUp) await this.news();
      const { generation } = this;
      try {
        return await calls(this.server);
      } catch {
        if (!this.isGivenUp && generation === this.generation) await this.news();
        if (this.isGivenUp) return undefined;
      }
    }
  }

  noteLoss(): void {
    this.isLost = true;
  }

  renew(): void {
    this.isLost = false;
    this.generation++;
    for (const resolve of this.waiting.splice(0)) resolve();
  }

  /** No new server will come. */
  giveUp(): void {
    this.isGivenUp = true;
    for (const resolve of this.waiting.splice(0)) resolve();
  }

  private news(): Promise<void> {
    return new Promise((resolve) => this.waiting.push(resolve));
  }
}
