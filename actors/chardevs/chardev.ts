import type { Connection } from './connection.js';

/** Holds one dialogue. It resolves once the input has ended and is answered, and does not reject. */
export type Frontend = (connection: Connection) => Promise<void>;

/** Where a monitor's bytes come from and go to. */
export interface Chardev {
  /** For `query-chardev`. */
  readonly filename: string;
  /** Called once at most. Clients that came earlier have been waiting. */
  attach(frontend: Frontend): void;
  /** The process is exiting without `close`. */
  abandon?(): void;
  close(): Promise<void>;
}
