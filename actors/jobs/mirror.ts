import { EngineError } from '../../config/errors.js';
import type { BlockJobInfo, JobArguments } from '../../config/schemas/commands/jobs.js';
import { Backlog } from '../../engine/jobs/backlog.js';
import { CHUNK_BYTES, createFilterState, MAX_PARALLEL_REQUESTS } from '../../engine/jobs/filter.js';
import { whileDrained } from '../attachment.js';
import type { GraphChange } from '../graph/reconfigure.js';
import { replacement } from '../graph/replace.js';
import type { Node } from '../node.js';
import type { Supervisor } from '../supervisor.js';
import { BlockJob, jobTasksOn } from './block-job.js';
import { backingOf, chainOf, imageOf } from './chain.js';
import { checkTarget, keepZeroes, lacksBacking, openTarget } from './target.js';

const Granularity = { least: 512, most: 64 * 1024 * 1024, largestUsed: 2 * 1024 * 1024 } as const;

/** A job that brings a target in step with a source that changes, keeps it so, and switches over when told to. */
export abstract class ConvergingJob extends BlockJob {
  protected ending: 'switch' | 'leave' | undefined;
  protected hasSwitched = false;

  override complete(): void {
    super.complete();
    if (this.ending === 'leave') throw new EngineError('EINVAL', `Job '${this.id}' is being cancelled.`);
    this.ending = 'switch';
    this.interrupt();
  }

  /** Clients wait from the last copy to the switch, so the target has every write that any of them saw finish. */
  async finish(): Promise<void> {
    await this.detach();
    await whileDrained([this.filter], async () => {
      await this.copyRest();
      if (this.ending === 'leave') return;
      await this.switchOver();
      this.hasSwitched = true;
    });
  }

  protected abstract switchOver(): Promise<void>;

  protected override endWithoutSwitch(): Promise<void> {
    this.ending = 'leave';
    this.interrupt();
    return Promise.resolve();
  }

  protected async run(): Promise<void> {
    await this.workUntil('empty');
    if (this.hasFailed || this.ending !== undefined) return;
    this.isReady = true;
    this.moveTo('ready');
    this.supervisor.emit('BLOCK_JOB_READY', this.eventData());
    await this.workUntil('follow', () => this.ending !== undefined);
    await this.workUntil('empty');
  }
}

type Arguments = JobArguments<'blockdev-mirror'> | JobArguments<'drive-mirror'>;

export class MirrorJob extends ConvergingJob {
  private target!: Node;
  private replaced!: Node;
  /** The target gets a partial copy, and was opened without a backing node. */
  private isBare = false;

  constructor(
    supervisor: Supervisor,
    private readonly args: Arguments,
  ) {
    super(supervisor, 'mirror', args, supervisor.nodes.get(args.device));
    this.policies = { read: args['on-source-error'], write: args['on-target-error'] };
    const bufferBytes = args['buf-size'] ?? 0;
    if (bufferBytes > 0) {
      this.order.parallelRequests = Math.min(MAX_PARALLEL_REQUESTS, Math.ceil(bufferBytes / CHUNK_BYTES));
    }
  }

  override blockInfo(): BlockJobInfo {
    const isSynced = this.isReady && this.signals.is('blocksWrites') && this.remainingBytes === 0;
    return { ...super.blockInfo(), 'actively-synced': isSynced };
  }

  setCopyMode(mode: Arguments['copy-mode']): void {
    this.accept('change');
    this.signals.set('blocksWrites', mode === 'write-blocking');
  }

  protected async setUp(): Promise<void> {
    const { args, source } = this;
    const sync = args.sync === 'top' && backingOf(source) === undefined ? 'full' : args.sync;
    if (sync === 'incremental' || sync === 'bitmap') {
      throw new EngineError('ENOTSUP', `Sync mode '${sync}' not supported by a mirror. Use blockdev-backup.`);
    }
    const granularity = checkGranularity(args.granularity);
    this.replaced = this.findReplaced();
    this.hold(...new Set([source, this.replaced]));
    const target = (this.target = await this.provideTarget(sync));
    checkTarget(source, target);
    this.hold(target);
    const granuleBytes = await jobTasksOn(source.home).call('granuleBytes', target.spec.id, granularity);
    const backlog = Backlog.create(source.size, granuleBytes);
    if (sync === 'full') backlog.add(0, source.size);
    this.isBare = sync !== 'full' && lacksBacking(target);
    if (this.isBare) this.undoSteps.push(await keepZeroes(this.supervisor, target));
    const state = createFilterState(backlog, {
      baseDepth: sync === 'top' ? 1 : undefined,
      keepsSpace: 'unmap' in args && !args.unmap,
      needsWholeGranules: this.isBare,
    });
    await this.insertFilter({ driver: 'mirror_top', target: target.name }, state, sync === 'top');
    this.setCopyMode(args['copy-mode']);
  }

  protected async switchOver(): Promise<void> {
    const { filter, source, target, replaced } = this;
    const change =
      replaced === source ? replacement([filter, target]) : replacement([filter, source], [replaced, target]);
    const nodes: Map<Node, object> = new Map(change.nodes);
    const [image, backing] = [imageOf(target), this.missingBacking()];
    if (backing !== undefined)
      nodes.set(image, { children: new Map([...image.children, ['backing', backing]]) });
    await this.removeFilter({ ...change, nodes } satisfies GraphChange);
  }

  /** A bare target reads the rest from the source's chain. */
  private missingBacking(): Node | undefined {
    const { source, args } = this;
    if (!this.isBare) return undefined;
    return args.sync === 'top' ? backingOf(source) : imageOf(source);
  }

  private async provideTarget(sync: 'full' | 'top' | 'none'): Promise<Node> {
    const { args, source, supervisor } = this;
    if (!('mode' in args)) return supervisor.nodes.get(args.target);
    const backing = { full: undefined, top: backingOf(source), none: source }[sync];
    const target = await openTarget(supervisor, source, args, { backing, opensBacking: sync !== 'none' });
    this.undoSteps.push(() => supervisor.nodes.collect(target));
    return target;
  }

  private findReplaced(): Node {
    const { source, args, supervisor } = this;
    if (args.replaces === undefined) return source;
    const node = supervisor.nodes.get(args.replaces);
    if (chainOf(source).includes(node) && imageOf(node) === imageOf(source)) return node;
    throw new EngineError(
      'EINVAL',
      `Cannot replace "${node.name}" by a mirror of "${source.name}": only filters may lie between them.`,
    );
  }
}

function checkGranularity(bytes = 0): number | undefined {
  if (bytes === 0) return undefined;
  if (bytes >= Granularity.least && bytes <= Granularity.most && Number.isInteger(Math.log2(bytes))) {
    return Math.min(bytes, Granularity.largestUsed);
  }
  throw new EngineError('EINVAL', 'The granularity must be a power of two between 512 and 64M.');
}
