import { setImmediate } from 'node:timers/promises';
import { EngineError } from '../config/errors.js';
import type { Logger } from '../config/logger.js';
import type { EventData, EventName } from '../config/schemas/commands/events.js';
import { EventLoop } from '../engine/aio/event-loop.js';
import { NO_POLLING } from '../engine/aio/poll-budget.js';
import { Attachment } from './attachment.js';
import { Chardevs } from './chardevs/registry.js';
import { Disk, type OpenOptions } from './disk.js';
import { Doorbells, SUPERVISOR_INDEX } from './doorbells.js';
import { Exports } from './exports.js';
import { FdSets } from './fdsets.js';
import type { IoThreadHandle } from './iothread-handle.js';
import type { Job } from './jobs/job.js';
import type { Notice } from './messages.js';
import { Ledger } from './monitoring/ledger.js';
import { TraceLog } from './monitoring/trace-log.js';
import { Nodes } from './nodes.js';
import { Objects } from './objects/registry.js';
import { Recovery } from './recovery/recovery.js';
import { SpillPool } from './spill-pool.js';
import { runAll } from './steps.js';
import { Threads } from './threads.js';

/** QMP events, with their data. */
export type EngineEvents = { [Name in EventName]: [EventData<Name>] };

export interface SupervisorOptions {
  log: Logger;
  poolSize: number | undefined;
  /** The last step of closing. */
  onClosed: () => void;
}

/** Owns an engine's threads, graph and exports, and changes them one operation at a time. It serves no client. */
export class Supervisor {
  readonly threads: Threads;
  readonly objects: Objects;
  readonly nodes: Nodes;
  readonly exports: Exports;
  /** Told of every event, at once. They must not throw. */
  readonly listeners = new Set<(name: EventName, data: object) => void>();
  /** By id, until they are dismissed. */
  readonly jobs = new Map<string, Job>();
  readonly ledger = new Ledger();
  readonly trace: TraceLog;
  stopMetrics: (() => void) | undefined;
  readonly chardevs: Chardevs = new Chardevs(this);
  readonly fdsets = new FdSets();
  readonly spill = new SpillPool();
  /** Resolves once the engine has stopped, with the fault that stopped it or spoiled its stop, if any. */
  readonly closed: Promise<EngineError | undefined>;
  readonly log: Logger;
  readonly recovery: Recovery = new Recovery(this, (fault) => {
    this.halt(fault);
  });
  private readonly doorbells = new Doorbells();
  private readonly loop = new EventLoop(this.doorbells.at(SUPERVISOR_INDEX).install(), NO_POLLING);
  private readonly stop = new AbortController();
  private dismantling: Promise<void> | undefined;
  private readonly disks = new Set<Disk>();
  private lastOperation: Promise<unknown> = Promise.resolve();
  private closing: Promise<void> | undefined;
  private fault: EngineError | undefined;
  /** From here on, closing does not run as an operation, so no restart can be fitted in. */
  private isPastRestarts = false;
  private announceClosed!: (fault: EngineError | undefined) => void;

  constructor(private readonly options: SupervisorOptions) {
    const { loop, doorbells, spill, onNotice, onDeath } = this;
    this.log = options.log;
    this.closed = new Promise((resolve) => (this.announceClosed = resolve));
    this.trace = new TraceLog(this.log);
    const environment = { traceMemory: this.trace.memory, loop, doorbells, spill, onNotice };
    this.threads = new Threads(
      environment,
      (thread) => this.nodes.attachAllTo(thread),
      onDeath,
      options.poolSize,
    );
    this.objects = new Objects(this.threads, this.log);
    this.nodes = new Nodes(this.threads, this.objects, this.fdsets, this.log);
    this.exports = new Exports(this.threads, this.nodes, this.objects, this.ledger, this.log, (id) => {
      this.emit('BLOCK_EXPORT_DELETED', { id });
    });
    process.on('exit', this.abandon);
  }

  /** Aborted once `close` is called. An operation that waits for the outside world must heed it. */
  get stopping(): AbortSignal {
    return this.stop.signal;
  }

  /** Once `close` is called: settles as `close` will, but while the monitors can still tell their clients. */
  get dismantled(): Promise<void> | undefined {
    return this.dismantling;
  }

  /** Sends a QMP event. */
  emit<Name extends EventName>(name: Name, data: EventData<Name>): void {
    this.trace.tracer.record('qmp_event', { event: name });
    for (const listener of this.listeners) listener(name, data);
  }

  /** Runs `operation` after all earlier ones, unless the engine is closing. */
  exclusively<T>(operation: () => T | Promise<T>): Promise<T> {
    if (this.closing !== undefined)
      return Promise.reject(new EngineError('ENOTCONN', 'The engine is closed.'));
    return this.enqueue(operation);
  }

  /** `name` is a node's, or else the id of an export, which stands for its node. */
  openDisk(name: string, { writable, iothread }: OpenOptions): Promise<Disk> {
    return this.exclusively(async () => {
      const node = this.nodes.find(name) ?? this.exports.findNode(name) ?? this.nodes.get(name);
      const options = { writable: writable ?? !node.readOnly, writethrough: false };
      const thread = iothread === undefined ? node.home : this.threads.get(iothread);
      const attachment = await Attachment.create(
        'a disk that the program opened',
        node,
        [thread],
        options,
        this.ledger,
      );
      const disk = new Disk(attachment, this.spill, () => {
        this.disks.delete(disk);
        return this.enqueue(() => runAll([() => attachment.close(), () => this.nodes.collect(node)]));
      });
      this.disks.add(disk);
      return disk;
    });
  }

  /** Goes through every step whatever fails, and then rejects if the data may not all be on disk. */
  close(): Promise<void> {
    return (this.closing ??= this.shutDown());
  }

  private enqueue<T>(operation: () => T | Promise<T>): Promise<T> {
    const result = this.lastOperation.then(async () => {
      // A restart overtakes every operation that is waiting.
      while (this.recovery.isDue) await this.recovery.run();
      return operation();
    });
    this.lastOperation = result.catch(() => undefined);
    return result;
  }

  private async shutDown(): Promise<void> {
    this.stop.abort();
    this.dismantling = this.dismantle();
    await this.dismantling.catch(() => undefined);
    // Lets a monitor answer `quit`.
    await setImmediate();
    await this.chardevs.closeAll();
    this.fdsets.close();
    process.off('exit', this.abandon);
    this.loop.close();
    this.doorbells.close();
    this.spill.close();
    this.options.onClosed();
    this.announceClosed(this.fault);
    if (this.fault !== undefined) throw this.fault;
  }

  private async dismantle(): Promise<void> {
    try {
      // For good: no throttle may hold up any step from here on.
      for (const node of this.nodes.all) node.hurry();
      do await this.lastOperation;
      while (this.recovery.isDue);
      this.isPastRestarts = true;
      await runAll([
        () => this.stopMetrics?.(),
        async () => this.jobs.size > 0 && (await import('./jobs/shutdown.js')).stopJobs(this.jobs.values()),
        () => runAll([...this.disks].map((disk) => () => disk.close())),
        () => this.enqueue(() => runAll(this.dismantlingSteps())),
        () => this.exports.nbdServer?.stop(),
        () => this.objects.closeAll(),
        () => this.threads.stopAll(),
        () => this.trace.close(),
      ]);
    } catch (error) {
      this.fault ??= EngineError.from(error);
    }
    if (this.fault !== undefined) throw this.fault;
  }

  /** Newest first, and nodes as early as possible: an image may lie on the mount of an earlier export. */
  private *dismantlingSteps(): Generator<() => Promise<void>> {
    for (const { id } of this.exports.list().reverse()) {
      yield () => this.nodes.closeUnused();
      yield () => this.exports.remove(id);
    }
    yield () => this.nodes.closeUnused();
  }

  private readonly onNotice = (notice: Notice): void => {
    if (notice.kind === 'log') {
      this.log[notice.level](notice.fields, notice.message);
    } else if (notice.kind === 'trace') {
      this.trace.write(notice.thread, notice.records);
    } else if (notice.kind === 'event') {
      this.emit(notice.name, notice.data as never);
    } else if (this.closing === undefined) {
      this.enqueue(() => this.exports.removeEnded(notice.backendId, notice.reason)).catch(
        (error: unknown) => {
          // Nobody waits for this removal, so `close` reports its failure.
          this.fault ??= EngineError.from(error);
          this.log.error({}, EngineError.from(error).message);
        },
      );
    }
  };

  private readonly onDeath = (thread: IoThreadHandle): void => {
    if (this.isPastRestarts) {
      this.halt(thread.life.endedBy!);
    } else {
      this.recovery.contain(thread);
      void this.enqueue(() => undefined);
    }
  };

  /** The last resort. The threads may be waiting for one that is gone, so they are not asked to finish anything. */
  private halt(fault: EngineError): void {
    this.fault ??= fault;
    this.isPastRestarts = true;
    this.log.error({}, fault.message);
    void this.threads.stopAll();
    this.recovery.cancel(fault);
    this.close().catch(() => undefined);
  }

  /** The process is exiting with the engine still open. */
  private readonly abandon = (): void => {
    this.exports.abandonAll();
    this.chardevs.abandonAll();
    this.options.onClosed();
  };
}
