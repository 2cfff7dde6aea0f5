import { EngineError } from '../../config/errors.js';
import type { JobArguments } from '../../config/schemas/commands/jobs.js';
import { Backlog } from '../../engine/jobs/backlog.js';
import { createFilterState } from '../../engine/jobs/filter.js';
import { whileDrained } from '../attachment.js';
import { parentsOf } from '../graph/order.js';
import { replacement } from '../graph/replace.js';
import { changeBackingName } from '../images/backing-name.js';
import type { Node } from '../node.js';
import type { Supervisor } from '../supervisor.js';
import { jobTasksOn } from './block-job.js';
import {
  backingOf,
  chainAbove,
  chainOf,
  checkRelinkable,
  countImages,
  filteredBy,
  findInChain,
  imageOf,
  linkTo,
} from './chain.js';
import { ConvergingJob } from './mirror.js';

type Arguments = JobArguments<'block-commit'>;

function findTop({ nodes }: Supervisor, args: Arguments): Node {
  const device = nodes.get(args.device);
  return findInChain(chainOf(device), 'top', args.top, args['top-node']) ?? device;
}

/** The images that have `node` as their backing node, directly or through filters. */
function overlaysOf(node: Node): Node[] {
  return parentsOf(node).flatMap((parent) => {
    if (filteredBy(parent) === node) return overlaysOf(parent);
    return parent.children.get('backing') === node ? [parent] : [];
  });
}

/**
 * Mirrors the images from `top` down into a base of their own chain. It writes only where they hide the base, so the
 * chain reads the same throughout, and after a crash. An intermediate commit switches over without being told to.
 */
export class CommitJob extends ConvergingJob {
  private base!: Node;

  constructor(
    supervisor: Supervisor,
    private readonly args: Arguments,
  ) {
    super(supervisor, 'commit', args, findTop(supervisor, args));
    this.policies = { read: args['on-error'], write: args['on-error'] };
  }

  protected async setUp(): Promise<void> {
    const { args, source: top, supervisor } = this;
    const beneath = chainOf(backingOf(top));
    const base = findInChain(beneath, 'base', args.base, args['base-node']) ?? beneath.at(-1);
    if (base === undefined)
      throw new EngineError('EINVAL', `Node "${top.name}" has no backing node to commit into.`);
    this.base = base;
    const isActive = imageOf(top) === imageOf(supervisor.nodes.get(args.device)) || top.access.write;
    const overlays = overlaysOf(top);
    if (overlays.length > 0) linkTo(base, args['backing-file']);
    else if (args['backing-file'] !== undefined) {
      throw new EngineError('EINVAL', '"backing-file" was given, but no image lies above the top.');
    }
    overlays.forEach(checkRelinkable);
    const longer = overlays.find((overlay) => Math.min(overlay.size, base.size) > top.size);
    if (longer !== undefined) {
      throw new EngineError(
        'EINVAL',
        `Node "${longer.name}" reads zeroes past the end of "${top.name}", and would read the data of ` +
          `"${base.name}" there after the commit. Use block-stream, or commit "${longer.name}" too.`,
      );
    }
    const above = chainAbove(top, base);
    this.hold(...above, base);
    this.checkNoOtherOverlay(above);
    await this.openForWriting(imageOf(base), () => isActive && this.hasSwitched);
    const granuleBytes = await jobTasksOn(top.home).call('granuleBytes', base.spec.id, undefined);
    const state = createFilterState(Backlog.create(top.size, granuleBytes), {
      baseDepth: countImages(above),
    });
    await this.insertFilter({ driver: 'commit_top', target: base.name }, state, true);
    if (base.size < top.size)
      await whileDrained([base], () => base.home.call('truncateNode', base.spec.id, top.size));
    if (!isActive) this.ending = 'switch';
  }

  /** The base has been flushed. From here on the overlays read the same through either chain. */
  protected async switchOver(): Promise<void> {
    const { filter, base, args, supervisor } = this;
    for (const overlay of overlaysOf(filter)) {
      const { backingName, backingFormat } = linkTo(base, args['backing-file']);
      await changeBackingName(supervisor, overlay, backingName, backingFormat);
    }
    await this.removeFilter(replacement([filter, base]));
  }

  private checkNoOtherOverlay(above: Node[]): void {
    for (const node of [...chainOf(backingOf(this.source)).filter((one) => above.includes(one)), this.base]) {
      const other = overlaysOf(node).find((overlay) => !above.includes(overlay));
      if (other === undefined) continue;
      throw new EngineError(
        'EBUSY',
        `Node "${other.name}" also lies on "${node.name}", and the commit would change what it reads. Delete it first.`,
      );
    }
  }
}
