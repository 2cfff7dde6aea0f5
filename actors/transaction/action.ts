import type { Node } from '../node.js';
import type { Supervisor } from '../supervisor.js';

/** One object for all the actions of a transaction, so it can be the key to what they share. */
export interface Transaction {
  readonly supervisor: Supervisor;
  /** `completion-mode` is `grouped`: its jobs succeed or fail together. */
  readonly grouped: boolean;
}

/** One step of a transaction. A method that fails must leave nothing of its own behind. */
export interface Action {
  /** No request is in or above these from the first `apply` to the last `commit` or `undo`. */
  readonly nodes: readonly Node[];
  /** Makes the change, which later actions see. */
  apply(): void | Promise<void>;
  /** A later action failed. In reverse order. */
  undo?(): void | Promise<void>;
  /** Every action was applied. A failure is only logged. */
  commit?(): void | Promise<void>;
  /** After the drain, in reverse order, even if `apply` never ran. A failure is only logged. */
  finish?(committed: boolean): void | Promise<void>;
}

/** Runs before the drain, and before any action is applied: the place for slow work, such as opening an image. */
export type Planner<Data> = (transaction: Transaction, data: Data) => Action | Promise<Action>;
