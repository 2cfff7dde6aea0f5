import { EngineError } from '../../config/errors.js';
import type { ActionData } from '../../config/schemas/commands/transaction.js';
import type { SnapshotRecord } from '../../engine/block/image-editor.js';
import { whileDrained } from '../attachment.js';
import { editorOf } from '../images/editor.js';
import { imageOf } from '../jobs/chain.js';
import type { Node } from '../node.js';
import type { Planner } from '../transaction/action.js';

const HOLDING = 'hold internal snapshots';

export const planInternalSnapshot: Planner<ActionData<'blockdev-snapshot-internal-sync'>> = async (
  { supervisor },
  { device, name },
) => {
  const node = imageOf(supervisor.nodes.get(device));
  const editor = editorOf(node, HOLDING);
  // Leaves little for the flush inside the drain.
  await node.flush();
  let id: string;
  return {
    nodes: [node],
    async apply() {
      if ((await editor.call('listSnapshots')).some((snapshot) => snapshot.name === name))
        throw new EngineError(
          'EEXIST',
          `Node "${node.name}" already has a snapshot ${JSON.stringify(name)}.`,
        );
      id = await editor.call('createSnapshot', name);
    },
    undo: () => editor.call('deleteSnapshot', id),
  };
};

/** Deletes the first snapshot that matches all that is given. */
export function deleteInternalSnapshot(
  device: Node,
  id: string | undefined,
  name: string | undefined,
): Promise<SnapshotRecord> {
  const node = imageOf(device);
  const editor = editorOf(node, HOLDING);
  if (id === undefined && name === undefined)
    throw new EngineError('EINVAL', 'Give the "id" or the "name" of the snapshot, or both.');
  return whileDrained([node], async () => {
    const snapshots = await editor.call('listSnapshots');
    const found = snapshots.find((it) => it.id === (id ?? it.id) && it.name === (name ?? it.name));
    if (found === undefined)
      throw new EngineError('ENOENT', `Node "${node.name}" has no snapshot ${JSON.stringify({ id, name })}.`);
    if (snapshots.some((other) => other !== found && other.id === found.id))
      throw new EngineError(
        'EINVAL',
        `Node "${node.name}" has two snapshots with the id ${JSON.stringify(found.id)}.`,
      );
    await editor.call('deleteSnapshot', found.id);
    return found;
  });
}
