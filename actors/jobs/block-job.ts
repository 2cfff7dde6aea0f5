import { setTimeout } from 'node:timers/promises';
import { EngineError } from '../../config/errors.js';
import type { BlockdevOptions } from '../../config/schemas/blockdev.js';
import type { JobType } from '../../config/schemas/commands/job-events.js';
import type { BlockJobArguments, BlockJobInfo, ErrorPolicy } from '../../config/schemas/commands/jobs.js';
import type { Remote } from '../../engine/exports/export.js';
import { Backlog } from '../../engine/jobs/backlog.js';
import type { FilterState } from '../../engine/jobs/filter.js';
import { JobSignals } from '../../engine/jobs/signals.js';
import type { WorkOrder, WorkOutcome } from '../../engine/jobs/worker.js';
import { Attachment } from '../attachment.js';
import { type GraphChange, reconfigure } from '../graph/reconfigure.js';
import { readOnlyChanges } from '../graph/read-only.js';
import { replacement } from '../graph/replace.js';
import type { IoThreadHandle } from '../iothread-handle.js';
import type { JobTasks } from '../iothread/job-tasks.js';
import { checkNoJob, type Node } from '../node.js';
import { orUndo } from '../steps.js';
import type { Supervisor } from '../supervisor.js';
import { checkIdUnused, Job } from './job.js';

/** Bounds the rate of BLOCK_JOB_ERROR events under the policy `ignore`. */
const RETRY_DELAY_MS = 100;
const DEFAULT_ORDER = { parallelRequests: 8, slackBytes: 16 * 1024 * 1024 };

export function jobTasksOn(thread: IoThreadHandle): Remote<JobTasks> {
  return { call: (method, ...args) => thread.call('runJobTask', method, args) as never };
}

type Failure = Extract<WorkOutcome, { kind: 'failed' }>;

/** A job that copies through a filter, which it puts between its source and the source's users. */
export abstract class BlockJob extends Job {
  protected filter!: Node;
  protected backlog!: Backlog;
  protected signals!: JobSignals;
  protected order = { ...DEFAULT_ORDER };
  protected policies: Record<Failure['operation'], ErrorPolicy> = { read: 'report', write: 'report' };
  protected isReady = false;
  /** The first error under the policy `ignore`. What failed stayed in the backlog. */
  protected ignored: EngineError | undefined;
  /** Run last to first by `release`. */
  protected readonly undoSteps: (() => unknown)[] = [];
  private state!: FilterState;
  private attachment: Attachment | undefined;
  private ioStatus: BlockJobInfo['io-status'] = 'ok';
  private endHurry: (() => void) | undefined;
  private lastProgress: [number, number] | undefined;

  constructor(
    supervisor: Supervisor,
    type: JobType,
    private readonly common: BlockJobArguments,
    protected readonly source: Node,
  ) {
    const id = common['job-id'];
    if (id === undefined) throw new EngineError('EINVAL', 'An explicit job ID is required: give "job-id".');
    checkIdUnused(supervisor, id);
    super(supervisor, {
      id,
      type,
      autoFinalize: common['auto-finalize'],
      autoDismiss: common['auto-dismiss'],
    });
  }

  get progress(): [number, number] {
    return this.lastProgress ?? this.presentProgress;
  }

  private get presentProgress(): [number, number] {
    const { doneBytes } = this.signals;
    return [doneBytes, doneBytes + this.remainingBytes];
  }

  protected get remainingBytes(): number {
    return this.backlog.bytes + this.backlog.sizeBytes - this.signals.surveyed;
  }

  /** Checks the arguments, and takes its place in the graph. A failure leaves the graph as it was. */
  async prepare(): Promise<this> {
    await orUndo(
      () => this.setUp(),
      () => this.release(),
    );
    return this;
  }

  protected abstract setUp(): Promise<void>;

  release(): Promise<void> {
    if (this.attachment !== undefined) this.lastProgress ??= this.progress;
    return this.supervisor.recovery.runOrPostpone(this.undoSteps.splice(0).reverse());
  }

  blockInfo(): BlockJobInfo {
    const { status, error } = this.info();
    const isPaused = status === 'paused' || status === 'standby';
    return {
      ...this.eventData(),
      busy: this.running !== undefined && !isPaused && this.remainingBytes > 0,
      paused: this.wantsPause,
      'io-status': this.ioStatus,
      ready: status === 'ready' || status === 'standby',
      status,
      'auto-finalize': this.spec.autoFinalize,
      'auto-dismiss': this.spec.autoDismiss,
      ...(error !== undefined && { error }),
    };
  }

  setSpeed(bytesPerSecond: number): void {
    this.accept('set-speed');
    this.signals.speed = bytesPerSecond;
  }

  override resume(): void {
    super.resume();
    this.ioStatus = 'ok';
  }

  /** `block-job-cancel` without `force`. */
  async cancelGently(): Promise<void> {
    if (this.wantsPause) {
      throw new EngineError(
        'EBUSY',
        `The block job for device '${this.id}' is currently paused. Use "force".`,
      );
    }
    await (this.isReady && this.running !== undefined ? this.endWithoutSwitch() : this.cancel());
  }

  override abort(): void {
    // No throttle may keep it from stopping.
    if (this.running !== undefined) this.endHurry ??= this.filter.hurry();
    super.abort();
  }

  override announce(moment: 'pending' | 'end'): void {
    const { supervisor, error } = this;
    if (moment === 'pending') supervisor.emit('BLOCK_JOB_PENDING', { type: this.spec.type, id: this.id });
    else if (this.isCancelled) supervisor.emit('BLOCK_JOB_CANCELLED', this.eventData());
    else
      supervisor.emit('BLOCK_JOB_COMPLETED', { ...this.eventData(), ...(error && { error: error.message }) });
  }

  protected endWithoutSwitch(): Promise<void> {
    return this.cancel();
  }

  protected override interrupt(): void {
    this.signals.set('stop', true);
  }

  protected eventData(): Pick<BlockJobInfo, 'type' | 'device' | 'len' | 'offset' | 'speed'> {
    const [offset, len] = this.progress;
    return { type: this.spec.type, device: this.id, len, offset, speed: this.signals.speed };
  }

  /** Keeps other jobs, and changes to the graph, away from nodes. */
  protected hold(...nodes: Node[]): void {
    for (const node of nodes) {
      checkNoJob(node);
      if (node.settings.inactive === true) {
        throw new EngineError('EINVAL', `Node "${node.name}" is inactive. Use blockdev-set-active.`);
      }
      node.job = this;
      this.undoSteps.push(() => (node.job = undefined));
    }
  }

  /** `staysWritable` is asked when the job ends. */
  protected async openForWriting(image: Node, staysWritable = (): boolean => false): Promise<void> {
    const changes = readOnlyChanges(image, false);
    if (changes.size === 0) return;
    const before = new Map(
      [...changes.keys()].map((node) => [
        node,
        { options: node.config.options, settings: node.config.settings },
      ]),
    );
    await this.change({ nodes: changes });
    this.undoSteps.push(async () => {
      const isOpen = this.supervisor.nodes.find(image.name) === image;
      if (isOpen && !staysWritable()) await this.change({ nodes: before });
    });
  }

  /** Puts the filter above the source. `surveys`: the job must still find out what belongs in the backlog. */
  protected async insertFilter(
    options: { driver: string; target?: string },
    state: FilterState,
    surveys = false,
  ): Promise<void> {
    const { supervisor, source } = this;
    this.state = state;
    this.backlog = new Backlog(state.backlog);
    this.signals = new JobSignals(state.signals);
    this.signals.speed = this.common.speed;
    this.signals.surveyed = surveys ? 0 : this.backlog.sizeBytes;
    const blockdev = {
      ...options,
      'node-name': this.common['filter-node-name'],
      file: source.name,
      discard: 'unmap',
    };
    const placement = { home: source.home, standalone: false, objects: { state } };
    const filter = (this.filter = await supervisor.nodes.add(blockdev as BlockdevOptions, placement));
    this.undoSteps.push(() => this.removeFilter());
    this.hold(filter);
    // The switch flushes too. This keeps most of that out of the time for which clients wait.
    await source.flush();
    await this.change(replacement([source, filter]));
    source.jobFilter = filter;
    await filter.claim(this, { read: true, write: false, exclusive: false });
    const access = { writable: false, writethrough: false };
    this.attachment = await Attachment.create(this.label, filter, [filter.home], access);
  }

  /** Ends its own requests. It must not be called in a drain that began before. */
  protected async detach(): Promise<void> {
    if (this.attachment !== undefined) this.lastProgress = this.progress;
    const { attachment } = this;
    this.attachment = undefined;
    this.endHurry?.();
    this.endHurry = undefined;
    await attachment?.close();
  }

  /** Takes the filter out, and by default gives its users the source again. */
  protected async removeFilter(change?: GraphChange): Promise<void> {
    const { supervisor, source, filter } = this;
    if (supervisor.nodes.find(filter.name) !== filter) return;
    await this.detach();
    if (change === undefined) this.neutralize();
    // On paper only: the change renews all claims.
    filter.users.delete(this);
    const removal = change ?? replacement([filter, source]);
    try {
      await this.change(removal);
    } catch (error) {
      const isMade = [...removal.nodes].every(([node, { children }]) => node.children === children);
      if (!isMade || filter.users.size > 0) throw error;
      // The change was made, and what failed was the closing of a node that it left without users.
      supervisor.log.error({ job: this.id }, EngineError.from(error).message);
    }
    source.jobFilter = undefined;
    await supervisor.nodes.collect(filter);
  }

  protected change(change: GraphChange): Promise<void> {
    return reconfigure(this.supervisor, { ...change, isForJob: true });
  }

  /** Works towards a goal, with pauses and error policies, until it is reached or `isOver`. */
  protected async workUntil(goal: WorkOrder['goal'], isOver = (): boolean => false): Promise<void> {
    const mustEnd = (): boolean => this.hasFailed || isOver();
    for (;;) {
      await this.pausePoint();
      if (mustEnd()) return;
      if (this.wantsPause) continue;
      this.signals.set('stop', false);
      const outcome = await this.work({ ...this.order, goal });
      if (this.signals.is('broken')) {
        throw new EngineError(
          'EIO',
          'Old data could not be saved before a write, so the backup is incomplete.',
        );
      }
      if (outcome.kind === 'reached') return;
      if (outcome.kind === 'failed' && !this.hasFailed) await this.handle(outcome);
    }
  }

  /** Copies the rest and flushes the target. The filter must be drained and the job detached. */
  protected async copyRest(): Promise<void> {
    const outcome = await this.work({ ...this.order, goal: 'empty', slackBytes: -1, isFinal: true });
    this.lastProgress = this.presentProgress;
    if (outcome.kind === 'failed') throw EngineError.fromRecord(outcome.error);
  }

  /** Should the filter be stuck in the graph, it no longer copies for anyone. */
  private neutralize(): void {
    this.signals.set('blocksWrites', false);
    this.signals.set('broken', true);
  }

  private work(order: WorkOrder): Promise<WorkOutcome> {
    const { filter, attachment, state } = this;
    return jobTasksOn(filter.home).call('work', filter.spec.id, attachment?.backendId, state, order);
  }

  private async handle({ operation, error: record }: Failure): Promise<void> {
    const error = EngineError.fromRecord(record);
    const policy = this.policies[operation];
    const isFull = error.code === 'ENOSPC';
    const action = policy === 'enospc' || policy === 'auto' ? (isFull ? 'stop' : 'report') : policy;
    this.supervisor.emit('BLOCK_JOB_ERROR', { device: this.id, operation, action });
    if (action === 'report') throw error;
    if (action === 'ignore') {
      this.ignored ??= error;
      return setTimeout(RETRY_DELAY_MS);
    }
    this.supervisor.log.warn({ job: this.id }, `The job is paused: ${error.message}`);
    this.ioStatus = isFull ? 'nospace' : 'failed';
    this.wantsPause = true;
  }
}
