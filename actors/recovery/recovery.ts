import { setTimeout as sleep } from 'node:timers/promises';
import { EngineError } from '../../config/errors.js';
import { promptCollection } from '../../engine/aio/collect.js';
import { attachmentsOf } from '../attachment.js';
import type { IoThreadHandle } from '../iothread-handle.js';
import type { Node } from '../node.js';
import { settleAll } from '../../engine/concurrency.js';
import { runAll } from '../steps.js';
import type { Supervisor } from '../supervisor.js';
import type { ThreadLife } from '../thread-life.js';
// Not on demand: loading it then would need libuv's pool, which may be full of requests that wait for the restart.
import { type Case, Reload } from './reload.js';
import { componentsOf, dependentsOf, markAllDirty, suspectsOf } from './suspects.js';

/** A thread that dies more often than this has its exports ended. */
const Limit = { deaths: 5, withinMs: 60_000 } as const;
/** So many deaths with no recovery between them mean that threads cannot run at all. */
const MAX_DEATHS_IN_A_ROW = 16;
/** The operation that was running may be waiting for a mount that only the restart would bring back. */
const OPERATION_WAIT_MS = 120_000;
/** How long new NBD clients are kept waiting for the exports. A node that reloads may be one of those clients. */
const NBD_HOLD_MS = 2000;

interface Death {
  thread: IoThreadHandle;
  life: ThreadLife;
  isCounted: boolean;
  isOverLimit: boolean;
}

/**
 * Restarts IOThreads that die, in two steps. `contain` runs at once, in the middle of whatever the supervisor is doing,
 * and only lets the survivors' requests, and with them that operation, come to an end. `run` is the next operation.
 */
export class Recovery {
  /** The deaths of these do not count towards the limit. */
  readonly excused = new WeakSet<ThreadLife>();
  private readonly deaths: Death[] = [];
  private readonly deathTimesMs = new WeakMap<IoThreadHandle, number[]>();
  private readonly postponed: (() => unknown)[][] = [];
  private watchdog: NodeJS.Timeout | undefined;
  private isRunning = false;

  /** `giveUp` stops the engine. */
  constructor(
    private readonly supervisor: Supervisor,
    private readonly giveUp: (fault: EngineError) => void,
  ) {}

  get isDue(): boolean {
    return this.deaths.length > 0;
  }

  contain(thread: IoThreadHandle): void {
    const { nodes, threads, exports, log } = this.supervisor;
    const { life } = thread;
    const isCounted = !this.excused.has(life);
    this.deaths.push({
      thread,
      life,
      isCounted,
      isOverLimit: isCounted && this.count(thread) > Limit.deaths,
    });
    log.error(
      { iothread: thread.name, ...(life.stack !== undefined && { stack: life.stack }) },
      life.endedBy!.message,
    );
    const suspects = suspectsOf(nodes.all, thread);
    markAllDirty(suspects);
    // A change that fails halfway may leave the nodes beneath its drain closed.
    const drained = attachmentsOf(nodes.all).filter(({ isDrained }) => isDrained);
    const held = [...new Set([...attachmentsOf(suspects), ...drained])];
    for (const attachment of held) attachment.noteDeathOf(thread);
    threads.isolate(
      thread,
      held.map(({ backendId }) => backendId),
    );
    exports.suspend(thread);
    if (this.isRunning) return;
    this.watchdog ??= setTimeout(() => {
      this.giveUp(EngineError.from(life.endedBy, 'An operation that does not end prevents a restart'));
    }, OPERATION_WAIT_MS);
  }

  /** It must run exclusively, and never rejects. */
  async run(): Promise<void> {
    clearTimeout(this.watchdog);
    this.watchdog = undefined;
    this.isRunning = true;
    try {
      const record: Case = {
        doomed: new Map(),
        hopeless: new Set(),
        reloaded: new Set(),
        lossy: new Set(),
        endedExports: new Set(),
      };
      do await this.attempt(record);
      while (this.supervisor.threads.isIncomplete);
      this.conclude(record);
    } catch (error) {
      this.giveUp(EngineError.from(error, 'An IOThread could not be restarted'));
    } finally {
      this.isRunning = false;
    }
    await this.cleanUp();
  }

  /** Like `runAll`, but a step that a death makes fail is repeated after the restart, and the later ones follow it. */
  runOrPostpone(steps: (() => unknown)[]): Promise<void> {
    let isPostponed = false;
    const attempt = async (step: () => unknown, index: number): Promise<void> => {
      try {
        if (!isPostponed) await step();
      } catch (error) {
        if (!this.supervisor.threads.isIncomplete) throw error;
        isPostponed = true;
        this.postponed.push(steps.slice(index));
      }
    };
    return runAll(steps.map((step, index) => () => attempt(step, index)));
  }

  /** What was postponed, and the jobs that the deaths have ended. Another thread may die in it. */
  private async cleanUp(): Promise<void> {
    const { jobs, log } = this.supervisor;
    for (const steps of this.postponed.splice(0)) {
      await this.runOrPostpone(steps).catch((error: unknown) => {
        log.error({}, EngineError.from(error, 'A job could not clean up').message);
      });
    }
    for (const job of jobs.values()) if (job.hasFailed && job.running === undefined) await job.group.settle();
  }

  /** The engine is stopping without its threads. */
  cancel(fault: EngineError): void {
    clearTimeout(this.watchdog);
    this.deaths.length = 0;
    for (const attachment of attachmentsOf(this.supervisor.nodes.all)) attachment.abandon(fault);
  }

  /** The thread's deaths of late, with this one. */
  private count(thread: IoThreadHandle): number {
    const nowMs = performance.now();
    const earlier = (this.deathTimesMs.get(thread) ?? []).filter((timeMs) => nowMs - timeMs < Limit.withinMs);
    this.deathTimesMs.set(thread, [...earlier.slice(-Limit.deaths), nowMs]);
    return earlier.length + 1;
  }

  /** Returns early if another thread dies. */
  private async attempt(record: Case): Promise<void> {
    const { supervisor, deaths } = this;
    const { nodes, threads, exports } = supervisor;
    if (deaths.filter(({ isCounted }) => isCounted).length > MAX_DEATHS_IN_A_ROW)
      throw deaths.at(-1)!.life.endedBy!;
    await threads.isolated();
    const suspects = deaths.flatMap((death) => this.judge(death, record));
    for (const thread of threads.restartDead()) for (const node of nodes.all) node.missingOn.add(thread);
    try {
      await exports.nbdServer?.restoreFronts();
      // Side by side, because one part may lie on an export of another.
      const reloads = componentsOf(nodes.all).map((part) => new Reload(supervisor, part, record).run());
      await Promise.race([Promise.allSettled(reloads), sleep(NBD_HOLD_MS, undefined, { ref: false })]);
      await runAll([() => exports.nbdServer?.acceptAgain(), () => settleAll(reloads)]);
      await this.settleFlushes(suspects);
    } catch (error) {
      if (!threads.isIncomplete) throw error;
    }
  }

  /** Decides what cannot go on, and returns the suspect nodes. */
  private judge({ thread, life, isOverLimit }: Death, { doomed, hopeless }: Case): Node[] {
    const { nodes, jobs } = this.supervisor;
    const suspects = suspectsOf(nodes.all, thread);
    markAllDirty(suspects);
    // A job's own record of what is left to copy is as suspect as a bitmap.
    const holders = new Set(suspects.map(({ job }) => job));
    for (const job of jobs.values()) if (holders.has(job)) job.fail(life.endedBy!);
    if (isOverLimit) {
      const reason = `IOThread "${thread.name}" died more than ${Limit.deaths} times in ${Limit.withinMs / 1000} s`;
      for (const attachment of dependentsOf(nodes.all, thread)) doomed.set(attachment, reason);
      if (this.deaths.filter((death) => death.thread === thread && death.isOverLimit).length > 1)
        hopeless.add(thread);
    }
    return suspects;
  }

  /** A file can find out how an interrupted flush ended only if that check is not interrupted too, so it is made now. */
  private async settleFlushes(suspects: Node[]): Promise<void> {
    const files = this.supervisor.nodes.all.filter(
      (node) => node.children.size === 0 && node.definition.reopen !== undefined && suspects.includes(node),
    );
    // A file remembers a failure for its users.
    await Promise.allSettled(files.map((node) => node.flush()));
  }

  private conclude({ reloaded, lossy, endedExports }: Case): void {
    const { supervisor } = this;
    for (const { thread, life } of this.deaths.splice(0)) {
      // Not earlier: other threads may still have been writing from these buffers.
      supervisor.spill.reclaimAll(life);
      supervisor.log.info({ iothread: thread.name }, 'The IOThread runs again');
      supervisor.emit('IOTHREAD_RESTARTED', {
        id: thread.name,
        reason: life.endedBy!.message,
        'reloaded-nodes': [...reloaded],
        'nodes-with-lost-writes': [...lossy],
        'ended-exports': [...endedExports],
      });
    }
    // An export that has ended keeps the dead thread's buffers until it is collected.
    promptCollection();
  }
}
