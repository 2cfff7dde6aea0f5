import { EngineError } from '../../config/errors.js';
import type { JobArguments } from '../../config/schemas/commands/jobs.js';
import { Backlog } from '../../engine/jobs/backlog.js';
import { createFilterState } from '../../engine/jobs/filter.js';
import { changeBackingName } from '../images/backing-name.js';
import type { Node } from '../node.js';
import type { Supervisor } from '../supervisor.js';
import { BlockJob, jobTasksOn } from './block-job.js';
import {
  backingOf,
  chainAbove,
  chainOf,
  checkRelinkable,
  countImages,
  findInChain,
  imageOf,
  linkTo,
} from './chain.js';

/** Copies into an image what it takes from the chain above a base, and then makes the base its backing file. */
export class StreamJob extends BlockJob {
  /** The lowest image that goes. What lies beneath it may change while the job runs. */
  private bottom!: Node;

  constructor(
    supervisor: Supervisor,
    private readonly args: JobArguments<'block-stream'>,
  ) {
    super(supervisor, 'stream', args, supervisor.nodes.get(args.device));
    this.policies = { read: args['on-error'], write: args['on-error'] };
  }

  /** The data is on disk before the image stops naming where it came from. */
  async finish(): Promise<void> {
    const [image, base] = [imageOf(this.source), backingOf(this.bottom)];
    const name = this.args['backing-file'];
    if (backingOf(image) === base && name === undefined) return;
    await image.flush();
    const link = base && linkTo(base, name);
    await changeBackingName(this.supervisor, image, link?.backingName, link?.backingFormat);
    const children = new Map(image.children);
    if (base === undefined) children.delete('backing');
    else children.set('backing', base);
    await this.change({ nodes: new Map([[image, { children }]]) });
  }

  protected async setUp(): Promise<void> {
    const { args, source } = this;
    const base = this.findBase();
    if (base !== undefined) linkTo(base, args['backing-file']);
    else if (args['backing-file'] !== undefined) {
      throw new EngineError('EINVAL', '"backing-file" was given, but the whole chain is streamed.');
    }
    const above = chainAbove(source, base && imageOf(base));
    this.bottom = above.findLast((node) => imageOf(node) === node)!;
    this.hold(...above.slice(0, above.indexOf(this.bottom) + 1));
    if (this.bottom !== imageOf(source)) checkRelinkable(imageOf(source));
    await this.openForWriting(imageOf(source));
    const granuleBytes = await jobTasksOn(source.home).call('granuleBytes', source.spec.id, undefined);
    const backlog = Backlog.create(source.size, granuleBytes);
    backlog.add(0, source.size);
    const state = createFilterState(backlog, { baseDepth: base && countImages(above) });
    await this.insertFilter({ driver: 'stream_top' }, state);
  }

  /** It goes on past an error that it ignores, and in the end leaves the chain as it is. */
  protected async run(): Promise<void> {
    do await this.workUntil('pass');
    while (!this.hasFailed && this.ignored === undefined && this.backlog.bytes > 0);
    if (this.ignored !== undefined) throw this.ignored;
  }

  private findBase(): Node | undefined {
    const { args, source } = this;
    if (args.bottom === undefined)
      return findInChain(chainOf(backingOf(source)), 'base', args.base, args['base-node']);
    if ((args.base ?? args['base-node']) !== undefined) {
      throw new EngineError('EINVAL', '"bottom" cannot be given together with "base" or "base-node".');
    }
    return backingOf(findInChain(chainOf(source), 'bottom', undefined, args.bottom)!);
  }
}
