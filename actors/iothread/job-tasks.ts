import { EngineError } from '../../config/errors.js';
import type { Backend } from '../../engine/block/backend.js';
import type { BlockNode } from '../../engine/block/node.js';
import type { NodeTable } from '../../engine/block/node-table.js';
import { type CreateOptions, type FormatName, loadCreatingTools } from '../../engine/formats/catalog.js';
import { Backlog } from '../../engine/jobs/backlog.js';
import { type FilterState, granuleFor, JobFilter } from '../../engine/jobs/filter.js';
import { JobSignals } from '../../engine/jobs/signals.js';
import { type FilterGate, Worker, type WorkOrder, type WorkOutcome } from '../../engine/jobs/worker.js';
import type { Thread } from '../../engine/thread.js';

/** What an IOThread does for jobs. */
export class JobTasks {
  constructor(
    private readonly thread: Thread,
    private readonly nodes: NodeTable,
    private readonly backend: (id: number) => Backend,
  ) {}

  granuleBytes(targetId: number, leastBytes: number | undefined): number {
    return granuleFor(this.nodes.get(targetId), leastBytes);
  }

  canCompress(nodeId: number): boolean {
    return this.nodes.get(nodeId).driver.writeCompressed !== undefined;
  }

  /** Without a backend, the caller keeps the filter drained. */
  work(
    filterId: number,
    backendId: number | undefined,
    state: FilterState,
    order: WorkOrder,
  ): Promise<WorkOutcome> {
    const backend = backendId === undefined ? undefined : this.backend(backendId);
    const filter = (): JobFilter => {
      const { driver, name } = this.nodes.get(filterId);
      if (driver instanceof JobFilter) return driver;
      throw new EngineError('EIO', `The job's node "${name}" could not be reopened.`);
    };
    const enter: FilterGate = (request) => backend?.run(() => request(filter())) ?? request(filter());
    return new Worker(enter, new Backlog(state.backlog), new JobSignals(state.signals), order).run();
  }

  /** Empties the files and makes an image in them. A drain waits until it is whole. */
  async create(
    format: FormatName,
    backendIdsByRole: Record<string, number>,
    options: CreateOptions[FormatName],
  ): Promise<void> {
    const tools = await loadCreatingTools(format);
    tools.validate?.(options);
    const backends = Object.entries(backendIdsByRole).map(([role, id]) => [role, this.backend(id)] as const);
    await backends[0]![1].run(async () => {
      const nodes: Record<string, BlockNode> = {};
      for (const [role, { node, writable }] of backends) {
        if (writable && node.resizable) await node.truncate(0);
        nodes[role] = node;
      }
      await tools.create(nodes, options, this.thread.aio.buffers, this.thread.port);
    });
  }
}
