import { EngineError } from '../../config/errors.js';
import type { JobStatus, JobType } from '../../config/schemas/commands/job-events.js';
import type { JobInfo } from '../../config/schemas/commands/jobs.js';
import type { Supervisor } from '../supervisor.js';

const UNFINISHED: JobStatus[] = ['created', 'running', 'paused', 'ready', 'standby'];

/** The states in which each command is accepted. */
const VERBS = {
  cancel: [...UNFINISHED, 'waiting', 'pending'],
  pause: UNFINISHED,
  resume: UNFINISHED,
  'set-speed': UNFINISHED,
  change: UNFINISHED,
  complete: ['ready', 'standby'],
  finalize: ['pending'],
  dismiss: ['concluded'],
} satisfies Record<string, JobStatus[]>;

export interface JobSpec {
  id: string;
  type: JobType;
  autoFinalize: boolean;
  autoDismiss: boolean;
}

/**
 * Work that goes on after its command has returned. `run` is its only part that runs beside other commands, and it
 * does not change the graph. `JobGroup` takes it from the end of `run` to its conclusion.
 */
export abstract class Job {
  status: JobStatus = 'created';
  error: EngineError | undefined;
  isCancelled = false;
  /** Set while `run` runs. It never rejects. */
  running: Promise<void> | undefined;
  group!: JobGroup;
  protected wantsPause = false;
  private onWake: (() => void) | undefined;

  constructor(
    protected readonly supervisor: Supervisor,
    readonly spec: JobSpec,
  ) {}

  get id(): string {
    return this.spec.id;
  }

  get label(): string {
    return `job "${this.id}"`;
  }

  get hasFailed(): boolean {
    return this.isCancelled || this.error !== undefined;
  }

  /** Done so far, and in all. */
  abstract get progress(): [current: number, total: number];

  /** It must return soon once the job `hasFailed`, and call `pausePoint` soon once it `wantsPause`. */
  protected abstract run(): Promise<void>;

  /** Makes the change that the job was for. If it fails, the source is still whole and in its place. */
  abstract finish(): Promise<void>;

  /** Gives up all that it holds, whether it has finished, failed or never run. */
  abstract release(): Promise<void>;

  /** Lists it, and announces it. It does nothing until `start`. */
  register(group = new JobGroup(this.supervisor)): this {
    this.group = group;
    group.members.push(this);
    this.supervisor.jobs.set(this.id, this);
    this.moveTo('created');
    return this;
  }

  start(): void {
    this.moveTo('running');
    this.running = this.run()
      .catch((error: unknown) => {
        if (!this.isCancelled) this.error ??= EngineError.from(error);
      })
      .then(() => {
        this.running = undefined;
        this.wantsPause = false;
        this.moveTo(this.hasFailed ? 'aborting' : 'waiting');
        // An engine that is closing refuses this, and settles the group itself.
        this.supervisor.exclusively(() => this.group.settle()).catch(() => undefined);
      });
  }

  /** Takes back a job that was never started. */
  async abandon(): Promise<void> {
    this.group.members.splice(this.group.members.indexOf(this), 1);
    this.isCancelled = true;
    this.moveTo('aborting');
    await this.release().finally(() => {
      this.moveTo('concluded');
      this.dismiss();
    });
  }

  info(): JobInfo {
    const [current, total] = this.progress;
    const error =
      this.error?.message ?? (this.isCancelled && this.status === 'concluded' && 'Operation canceled');
    return {
      id: this.id,
      type: this.spec.type,
      status: this.status,
      'current-progress': current,
      'total-progress': total,
      ...(error !== false && { error }),
    };
  }

  pause(): void {
    this.accept('pause');
    if (this.wantsPause) throw new EngineError('EINVAL', `Job '${this.id}' is already paused.`);
    this.wantsPause = true;
    this.interrupt?.();
  }

  resume(): void {
    if (!this.wantsPause)
      throw new EngineError('EINVAL', `Job '${this.id}' was not paused, so it cannot resume.`);
    this.accept('resume');
    this.wantsPause = false;
    this.onWake?.();
  }

  async cancel(): Promise<void> {
    this.accept('cancel');
    this.abort();
    if (this.running === undefined) await this.group.settle();
  }

  complete(): void {
    this.accept('complete');
  }

  async finalize(): Promise<void> {
    this.accept('finalize');
    await this.group.finalize();
  }

  dismiss(): void {
    this.accept('dismiss');
    this.supervisor.jobs.delete(this.id);
    this.moveTo('null');
  }

  /** Makes it fail for an outside reason. Unless it is running, the caller must then settle its group. */
  fail(error: EngineError): void {
    if (this.status === 'concluded') return;
    if (!this.isCancelled) this.error ??= error;
    this.abort();
  }

  /** Cancels it without asking, unless it has failed already. */
  abort(): void {
    if (this.error === undefined) this.isCancelled = true;
    this.unpause();
  }

  moveTo(status: JobStatus): void {
    if (status === this.status && status !== 'created') return;
    this.status = status;
    this.supervisor.emit('JOB_STATUS_CHANGE', { id: this.id, status });
  }

  /** For the events that only block jobs have. */
  announce?(moment: 'pending' | 'end'): void;

  /** Makes `run` look at what was asked of it. */
  protected interrupt?(): void;

  protected accept(verb: keyof typeof VERBS): void {
    if ((VERBS[verb] as JobStatus[]).includes(this.status)) return;
    throw new EngineError(
      'EPERM',
      `Job '${this.id}' in state '${this.status}' cannot accept command verb '${verb}'`,
    );
  }

  protected unpause(): void {
    this.wantsPause = false;
    this.interrupt?.();
    this.onWake?.();
  }

  protected async pausePoint(): Promise<void> {
    while (this.wantsPause) {
      const before = this.status;
      this.moveTo(before === 'ready' ? 'standby' : 'paused');
      await new Promise<void>((resolve) => (this.onWake = resolve));
      this.moveTo(before);
    }
  }
}

/** Jobs that succeed together or not at all. Most are alone in theirs. Its methods must run exclusively. */
export class JobGroup {
  readonly members: Job[] = [];
  private isOver = false;

  constructor(private readonly supervisor: Pick<Supervisor, 'log'>) {}

  /** Goes as far as it can without waiting for a job that runs. */
  async settle(): Promise<void> {
    const { members } = this;
    if (this.isOver) return;
    const hasFailed = members.some((job) => job.hasFailed);
    if (hasFailed) for (const job of members) job.abort();
    if (members.some((job) => job.running !== undefined)) return;
    if (hasFailed) return this.conclude();
    for (const job of members.filter(({ status }) => status === 'waiting')) {
      job.moveTo('pending');
      if (!job.spec.autoFinalize) job.announce?.('pending');
    }
    if (members.every((job) => job.spec.autoFinalize)) await this.finalize();
  }

  async finalize(): Promise<void> {
    for (const job of this.members) {
      try {
        await job.finish();
      } catch (error) {
        job.error = EngineError.from(error);
        for (const other of this.members) other.abort();
        break;
      }
    }
    await this.conclude();
  }

  private async conclude(): Promise<void> {
    this.isOver = true;
    for (const job of this.members) {
      if (job.hasFailed) job.moveTo('aborting');
      await job.release().catch((error: unknown) => {
        const { message } = EngineError.from(error, 'The job could not clean up');
        this.supervisor.log.error({ job: job.id }, message);
      });
      job.announce?.('end');
      job.moveTo('concluded');
      if (job.spec.autoDismiss) job.dismiss();
    }
  }
}

export function checkIdUnused({ jobs }: Supervisor, id: string): void {
  if (jobs.has(id)) throw new EngineError('EEXIST', `Job ID '${id}' already in use`);
}
