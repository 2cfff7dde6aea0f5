import { EngineError } from '../../config/errors.js';
import { whileDrained } from '../attachment.js';
import { checkDrainableTogether } from '../graph/order.js';
import type { Supervisor } from '../supervisor.js';
import type { Action, Planner, Transaction } from './action.js';

/** Makes a command of one action. */
export function alone<Data>(planner: Planner<Data>): (supervisor: Supervisor, data: Data) => Promise<void> {
  return (supervisor, data) =>
    runTransaction({ supervisor, grouped: false }, [(transaction) => planner(transaction, data)]);
}

/** Applies all the actions or none, at one point in time for every disk. */
export async function runTransaction(
  transaction: Transaction,
  plans: ((transaction: Transaction) => Action | Promise<Action>)[],
): Promise<void> {
  const actions: Action[] = [];
  const tell = async (listeners: Action[], step: (action: Action) => unknown): Promise<void> => {
    for (const action of listeners) {
      try {
        await step(action);
      } catch (error) {
        transaction.supervisor.log.error({}, EngineError.from(error, 'While ending a transaction').message);
      }
    }
  };
  let committed = false;
  try {
    for (const plan of plans) actions.push(await plan(transaction));
    const nodes = [...new Set(actions.flatMap((action) => action.nodes))];
    checkDrainableTogether(nodes);
    await whileDrained(nodes, async () => {
      for (const [index, action] of actions.entries()) {
        try {
          await action.apply();
        } catch (error) {
          await tell(actions.slice(0, index).reverse(), (applied) => applied.undo?.());
          throw error;
        }
      }
      committed = true;
      await tell(actions, (action) => action.commit?.());
    });
  } finally {
    await tell(actions.reverse(), (action) => action.finish?.(committed));
  }
}
