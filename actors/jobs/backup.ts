import { EngineError } from '../../config/errors.js';
import type { JobArguments } from '../../config/schemas/commands/jobs.js';
import { DirtyBits } from '../../engine/block/bitmaps/dirty-bits.js';
import { Backlog } from '../../engine/jobs/backlog.js';
import { createFilterState, DEFAULT_GRANULE_BYTES, MAX_PARALLEL_REQUESTS } from '../../engine/jobs/filter.js';
import { whileDrained } from '../attachment.js';
import { type Bitmap, getBitmap } from '../bitmaps/bitmap.js';
import type { Node } from '../node.js';
import type { Supervisor } from '../supervisor.js';
import type { Planner, Transaction } from '../transaction/action.js';
import { BlockJob, jobTasksOn } from './block-job.js';
import { backingOf } from './chain.js';
import { JobGroup } from './job.js';
import { checkTarget, keepZeroes, openTarget } from './target.js';

type Arguments = JobArguments<'blockdev-backup'> | JobArguments<'drive-backup'>;
type BitmapMode = NonNullable<Arguments['bitmap-mode']>;

function bitmapModeOf({ sync, bitmap, 'bitmap-mode': given }: Arguments): BitmapMode | undefined {
  const mode = given ?? (sync === 'incremental' ? 'on-success' : undefined);
  const byBitmap = sync === 'incremental' || sync === 'bitmap';
  const rules: [isBroken: boolean, message: string][] =
    bitmap === undefined
      ? [
          [byBitmap, `Sync mode "${sync}" needs a "bitmap".`],
          [given !== undefined, '"bitmap-mode" needs a "bitmap".'],
        ]
      : [
          [sync === 'none', 'Sync mode "none" copies too little to use a bitmap.'],
          [mode === undefined, 'A "bitmap" needs a "bitmap-mode".'],
          [
            sync === 'incremental' && mode !== 'on-success',
            'Sync mode "incremental" needs bitmap-mode "on-success".',
          ],
          [!byBitmap && mode === 'never', `Bitmap-mode "never" has no effect with sync mode "${sync}".`],
        ];
  const broken = rules.find(([isBroken]) => isBroken);
  if (broken !== undefined) throw new EngineError('EINVAL', broken[1]);
  return mode;
}

/** Copies a disk as it was when the job began. A copy-before-write filter saves what clients are about to change. */
export class BackupJob extends BlockJob {
  private target!: Node;

  constructor(
    supervisor: Supervisor,
    private readonly args: Arguments,
  ) {
    super(supervisor, 'backup', args, supervisor.nodes.get(args.device));
    this.policies = { read: args['on-source-error'], write: args['on-target-error'] };
    const workers = args['x-perf']?.['max-workers'];
    if (workers !== undefined) this.order.parallelRequests = Math.min(MAX_PARALLEL_REQUESTS, workers);
  }

  /** The target was flushed when the copy ended. */
  finish(): Promise<void> {
    return Promise.resolve();
  }

  protected run(): Promise<void> {
    // QEMU starts a backup inside a drain, which pauses it, and its clients may count on these events.
    this.moveTo('paused');
    this.moveTo('running');
    return this.workUntil(this.args.sync === 'none' ? 'idle' : 'empty');
  }

  protected async setUp(): Promise<void> {
    const { args, source } = this;
    const mode = bitmapModeOf(args);
    this.hold(source);
    const bitmap = args.bitmap === undefined ? undefined : getBitmap(source, args.bitmap);
    bitmap?.check(mode === 'never' ? 'read' : 'change');
    const backlog = await this.prepareTarget();
    const state = createFilterState(backlog, {
      baseDepth: args.sync === 'top' && backingOf(source) !== undefined ? 1 : undefined,
      compress: args.compress,
    });
    const options = {
      driver: 'copy-before-write',
      target: this.target.name,
      'on-cbw-error': args['on-cbw-error'],
    };
    if (args.sync !== 'incremental' && args.sync !== 'bitmap') backlog.add(0, source.size);
    if (bitmap === undefined) return this.insertFilter(options, state);
    await source.flush();
    // The filter and the bitmap must see the same point in time.
    await whileDrained([source], async () => {
      await this.insertFilter(options, state);
      this.freeze(bitmap, mode!);
    });
  }

  /** An overlay that is still being read would see the disk change beneath it. Its reads of the disk fail instead. */
  protected override async removeFilter(): Promise<void> {
    const { target, source, filter, supervisor } = this;
    const isRead = [...target.users.keys()].some((user) => user !== filter);
    if (isRead && target.children.get('backing') === source) {
      const options = { driver: 'null-co', size: source.size, 'read-only': true } as const;
      const stub = await supervisor.nodes.add(options, { home: target.home, standalone: false });
      await supervisor.nodes.openInstances(
        stub,
        `it stood for node "${source.name}" until ${this.label} ended`,
      );
      const children = new Map([...target.children, ['backing', stub]]);
      await this.change({ nodes: new Map([[target, { children }]]) }).finally(() =>
        supervisor.nodes.collect(stub),
      );
    }
    await super.removeFilter();
  }

  private async prepareTarget(): Promise<Backlog> {
    const { args, source } = this;
    const target = (this.target = await this.provideTarget());
    checkTarget(source, target, true);
    this.hold(target);
    if (args.sync !== 'full') this.undoSteps.push(await keepZeroes(this.supervisor, target));
    const tasks = jobTasksOn(source.home);
    if (args.compress && !(await tasks.call('canCompress', target.spec.id))) {
      throw new EngineError(
        'ENOTSUP',
        `The target "${target.name}" cannot store compressed data. Use qcow2.`,
      );
    }
    const leastBytes = Math.max(DEFAULT_GRANULE_BYTES, args['x-perf']?.['min-cluster-size'] ?? 0);
    return Backlog.create(source.size, await tasks.call('granuleBytes', target.spec.id, leastBytes));
  }

  private async provideTarget(): Promise<Node> {
    const { args, source, supervisor } = this;
    if (!('mode' in args)) return supervisor.nodes.get(args.target);
    const backing = args.sync === 'top' ? backingOf(source) : args.sync === 'none' ? source : undefined;
    const target = await openTarget(supervisor, source, args, {
      backing,
      opensBacking: args.sync !== 'none',
    });
    this.undoSteps.push(() => supervisor.nodes.collect(target));
    return target;
  }

  private freeze(bitmap: Bitmap, mode: BitmapMode): void {
    const frozen = bitmap.freeze(this);
    this.backlog.addDirty(frozen);
    this.undoSteps.push(async () => {
      bitmap.thaw(this, await this.stillDirty(frozen, mode));
    });
  }

  private async stillDirty(frozen: DirtyBits, mode: BitmapMode): Promise<DirtyBits | undefined> {
    if (mode === 'never') return frozen;
    if (this.status === 'pending') return undefined;
    if (mode === 'on-success' || this.signals.doneBytes === 0) return frozen;
    // Before the flush, since only what was copied by then is sure to be on disk.
    const rest = DirtyBits.create(frozen.granularityBytes);
    for (const [start, end] of this.backlog.runs(0, this.backlog.sizeBytes)) rest.set(start, end - start);
    try {
      await this.target.flush();
    } catch {
      rest.merge(frozen, this.backlog.sizeBytes);
    }
    return rest;
  }
}

const groups = new WeakMap<Transaction, JobGroup>();

/** The transaction actions `blockdev-backup` and `drive-backup`. */
export const planBackup: Planner<Arguments> = (transaction, args) => {
  const { supervisor, grouped } = transaction;
  if (grouped && !groups.has(transaction)) groups.set(transaction, new JobGroup(supervisor));
  // An earlier action may be what makes the node.
  const source = supervisor.nodes.find(args.device);
  let job: BackupJob | undefined;
  return {
    nodes: source === undefined ? [] : [source],
    async apply() {
      job = (await new BackupJob(supervisor, args).prepare()).register(groups.get(transaction));
    },
    undo: () => job!.abandon(),
    commit() {
      job!.start();
    },
  };
};
