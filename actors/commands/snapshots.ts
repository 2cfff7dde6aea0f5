import { EngineError } from '../../config/errors.js';
import type { snapshotCommands } from '../../config/schemas/commands/snapshots.js';
import { changeBackingName } from '../images/backing-name.js';
import { chainOf, linkTo } from '../jobs/chain.js';
import { checkNoJob } from '../node.js';
import { planSnapshot, planSnapshotSync } from '../snapshots/external.js';
import { deleteInternalSnapshot, planInternalSnapshot } from '../snapshots/internal.js';
import { alone } from '../transaction/run.js';
import type { Handlers } from './handler.js';

const NS_PER_SECOND = 1_000_000_000n;

export const snapshotHandlers: Handlers<typeof snapshotCommands> = {
  'blockdev-snapshot': alone(planSnapshot),
  'blockdev-snapshot-sync': alone(planSnapshotSync),
  'blockdev-snapshot-internal-sync': alone(planInternalSnapshot),

  async 'blockdev-snapshot-delete-internal-sync'({ nodes }, { device, id, name }) {
    const deleted = await deleteInternalSnapshot(nodes.get(device), id, name);
    return {
      id: deleted.id,
      name: deleted.name,
      'vm-state-size': deleted.vmStateBytes,
      'date-sec': deleted.dateSeconds,
      'date-nsec': deleted.dateNanoseconds,
      'vm-clock-sec': Number(deleted.vmClockNs / NS_PER_SECOND),
      'vm-clock-nsec': Number(deleted.vmClockNs % NS_PER_SECOND),
    };
  },

  async 'change-backing-file'(supervisor, { device, 'image-node-name': name, 'backing-file': filename }) {
    const image = supervisor.nodes.get(name);
    const backing = image.children.get('backing');
    if (!chainOf(supervisor.nodes.get(device)).includes(image))
      throw new EngineError('EINVAL', `Node "${name}" is not in the backing chain of "${device}".`);
    if (backing === undefined) throw new EngineError('EINVAL', `Node "${name}" has no backing image.`);
    checkNoJob(image);
    await changeBackingName(supervisor, image, filename, linkTo(backing, filename).backingFormat);
  },
};
