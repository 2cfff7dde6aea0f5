import { EngineError } from '../../config/errors.js';
import type {
  ActionData,
  ActionType,
  transactionCommands,
} from '../../config/schemas/commands/transaction.js';
import { planBackup } from '../jobs/backup.js';
import { bitmapPlanners } from '../bitmaps/actions.js';
import { planSnapshot, planSnapshotSync } from '../snapshots/external.js';
import { planInternalSnapshot } from '../snapshots/internal.js';
import type { Planner } from '../transaction/action.js';
import { runTransaction } from '../transaction/run.js';
import type { Handlers } from './handler.js';

const planners: { [Type in ActionType]: Planner<ActionData<Type>> } = {
  'blockdev-backup': planBackup,
  'drive-backup': planBackup,
  ...bitmapPlanners,
  'blockdev-snapshot': planSnapshot,
  'blockdev-snapshot-sync': planSnapshotSync,
  'blockdev-snapshot-internal-sync': planInternalSnapshot,
  abort: () => ({
    nodes: [],
    apply() {
      throw new EngineError('ECANCELED', 'The transaction was stopped by its "abort" action.');
    },
  }),
};

/** The actions that start a job. */
const GROUPABLE: readonly string[] = ['blockdev-backup', 'drive-backup'];

export const transactionHandlers: Handlers<typeof transactionCommands> = {
  transaction(supervisor, { actions, properties }) {
    const grouped = properties?.['completion-mode'] === 'grouped';
    const misfit = actions.find(({ type }) => grouped && !GROUPABLE.includes(type));
    if (misfit !== undefined) {
      throw new EngineError(
        'EINVAL',
        `The action "${misfit.type}" does not support completion-mode "grouped". Only backups do.`,
      );
    }
    return runTransaction(
      { supervisor, grouped },
      actions.map(
        ({ type, data }) =>
          (transaction) =>
            planners[type](transaction, data as never),
      ),
    );
  },
};
