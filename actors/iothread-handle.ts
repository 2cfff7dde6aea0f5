import type { PollSettings } from '../engine/aio/poll-budget.js';
import type { Remote } from '../engine/exports/export.js';
import type { IoThreadService } from './iothread/service.js';
import { type ThreadEnvironment, ThreadLife } from './thread-life.js';

/** The threads of an engine, as one of them sees them. */
export interface ThreadGroup {
  readonly environment: ThreadEnvironment;
  readonly deathCount: number;
  /** One of them has died, and is not yet restarted. */
  readonly isIncomplete: boolean;
  /** Throws if one has ended. */
  checkComplete(): void;
  awaitOrphanedCalls(nodeIds: number[]): Promise<void>;
  onExit(thread: IoThreadHandle): void;
}

/**
 * These calls only bring a thread into line with the supervisor's state. A dead thread's successor is given that
 * state as it then is, so they count as done, and an operation that needs no more of the thread can finish.
 */
const MIRRORING_CALLS = new Set<keyof IoThreadService>([
  'attachNode',
  'setNodeBitmaps',
  'closeNode',
  'openBackend',
  'moveBackend',
  'resumeBackend',
  'closeBackend',
  'setPolling',
  'awaitOrphanedCalls',
]);

/** The supervisor's hold on one IOThread, through all its restarts. */
export class IoThreadHandle implements Remote<IoThreadService> {
  life: ThreadLife;
  restartCount = 0;

  constructor(
    readonly name: string,
    readonly index: number,
    private polling: PollSettings,
    readonly group: ThreadGroup,
  ) {
    this.life = this.begin();
  }

  get isAlive(): boolean {
    return this.life.isAlive;
  }

  readonly call: Remote<IoThreadService>['call'] = async (method, ...args) => {
    const { life } = this;
    try {
      return (await life.call(method, args)) as never;
    } catch (error) {
      if (life.hasDied && MIRRORING_CALLS.has(method)) return undefined as never;
      throw error;
    }
  };

  setPolling(polling: PollSettings): Promise<void> {
    this.polling = polling;
    return this.call('setPolling', polling);
  }

  /** The new worker has no nodes, backends or servers. */
  restart(): void {
    this.life = this.begin();
    this.restartCount++;
  }

  /** The thread must have no request in flight. */
  async stop(): Promise<void> {
    await this.life.stop();
    this.group.environment.spill.reclaimAll(this.life);
  }

  private begin(): ThreadLife {
    const { name, index, polling, group } = this;
    return new ThreadLife({ name, index, polling, deathCount: group.deathCount }, group.environment, () => {
      group.onExit(this);
    });
  }
}
