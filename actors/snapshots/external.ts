import { EngineError } from '../../config/errors.js';
import type { BlockdevOptions } from '../../config/schemas/blockdev.js';
import type { ActionData } from '../../config/schemas/commands/transaction.js';
import { childrenFirst } from '../graph/order.js';
import { setReadOnly } from '../graph/read-only.js';
import { type GraphChange, reconfigure } from '../graph/reconfigure.js';
import { replacement } from '../graph/replace.js';
import { openTarget, takesBacking } from '../jobs/target.js';
import { checkNoJob, type Node } from '../node.js';
import { runAll } from '../steps.js';
import type { Supervisor } from '../supervisor.js';
import type { Action, Planner } from '../transaction/action.js';

export const planSnapshot: Planner<ActionData<'blockdev-snapshot'>> = async ({ supervisor }, data) => {
  const [node, overlay] = [supervisor.nodes.get(data.node), supervisor.nodes.get(data.overlay)];
  // Leaves little for the flush inside the drain.
  await node.flush();
  return putOnTop(supervisor, node, overlay, {
    ...overlay.config.options,
    backing: node.name,
  } as BlockdevOptions);
};

export const planSnapshotSync: Planner<ActionData<'blockdev-snapshot-sync'>> = async (
  { supervisor },
  data,
) => {
  const { 'snapshot-file': target, 'snapshot-node-name': overlayName, format, mode } = data;
  const name = data.device ?? data['node-name'];
  if (name === undefined || (data['node-name'] !== undefined && overlayName === undefined))
    throw new EngineError('EINVAL', 'blockdev-snapshot-sync needs a "node-name" and a "snapshot-node-name".');
  const node = supervisor.nodes.get(name);
  checkNoJob(node);
  await node.flush();
  const file = { target, format, mode, 'node-name': overlayName };
  const overlay = await openTarget(supervisor, node, file, { backing: node, opensBacking: false });
  const options = Object.entries(overlay.config.options).filter(([key]) => key !== 'backing');
  return putOnTop(supervisor, node, overlay, Object.fromEntries(options) as BlockdevOptions);
};

function checkOverlay(node: Node, overlay: Node): void {
  const refuse = (problem: string): never => {
    throw new EngineError(
      'EINVAL',
      `Node "${overlay.name}" cannot be the overlay of "${node.name}": ${problem}.`,
    );
  };
  const [user] = overlay.users.keys();
  if (!takesBacking(overlay)) refuse(`a ${overlay.spec.options.driver} node has no backing image`);
  if (childrenFirst([node]).includes(overlay)) refuse('it would lie beneath itself');
  if (user !== undefined) refuse(`it is in use by ${user.label}`);
  if (overlay.children.has('backing')) refuse('it already has a backing image. Add it with "backing": null');
  if (overlay.size < node.size)
    refuse(`it has ${overlay.size} bytes, and would cut off a disk of ${node.size}`);
}

/** `options` are the overlay's from then on. */
function putOnTop(supervisor: Supervisor, node: Node, overlay: Node, options: BlockdevOptions): Action {
  let wayBack: GraphChange;
  return {
    nodes: [node, overlay],
    async apply() {
      checkNoJob(node);
      checkOverlay(node, overlay);
      const { nodes: parents, moves = new Map() } = replacement([node, overlay]);
      const children = new Map([...overlay.children, ['backing', node]]);
      const nodes = new Map([...parents, [overlay, { options, children }]]);
      wayBack = {
        nodes: new Map([...nodes.keys()].map((changed) => [changed, changed.config])),
        moves: new Map([...moves.keys()].map((attachment) => [attachment, node])),
      };
      await reconfigure(supervisor, { nodes, moves });
    },
    undo: () => reconfigure(supervisor, wayBack),
    // Not in `apply`: later actions may still change the old image's bitmaps.
    finish: (committed) =>
      runAll([
        () => committed && setReadOnly(supervisor, node, true),
        () => supervisor.nodes.collect(overlay),
      ]),
  };
}
