import { EngineError } from '../config/errors.js';
import type { BlockdevOptions } from '../config/schemas/blockdev.js';
import type { DriverDefinition } from '../engine/block/driver.js';
import { GraphNode, type NodeUser } from '../engine/block/graph.js';
import { NodeSignals } from '../engine/block/node-signals.js';
import type { NodeSpec, OpenedNode } from '../engine/block/node-table.js';
import type { NodeSettings } from '../engine/block/settings.js';
import { getSize } from '../engine/block/size.js';
import type { Bitmap } from './bitmaps/bitmap.js';
import type { IoThreadHandle } from './iothread-handle.js';
import type { ThreadLife } from './thread-life.js';

/** All that can change about an open node. */
export interface NodeConfig {
  options: BlockdevOptions;
  /** As the user wants them. See `effectiveSettings`. */
  settings: NodeSettings;
  children: Map<string, Node>;
  home: IoThreadHandle;
  /** See `Placement`. */
  objects?: Record<string, unknown> | undefined;
}

/** A node as the supervisor knows it: its place in the graph, and what the threads need to have it. */
export class Node extends GraphNode {
  declare children: Map<string, Node>;
  /** Set once the home thread has opened it. */
  opened!: OpenedNode;
  /** The thread that opened it. It differs from `config.home` only in the middle of a change. */
  home: IoThreadHandle;
  /** The worker that has its home instance. Unset while it is closed. */
  openedBy: ThreadLife | undefined;
  /** Restarted threads that have no instance of it yet. */
  readonly missingOn = new Set<IoThreadHandle>();
  /** Oldest first. See `Nodes.setBitmaps`. */
  bitmaps: readonly Bitmap[] = [];
  /** Another process may have changed its image since it was last open. */
  mayBeStale = true;
  /** The job that holds it. No other job may, and its options and children stay as they are. */
  job: NodeUser | undefined;
  /** The filter that a job has put above it. New exports and disks go there. */
  jobFilter: Node | undefined;

  /** A node that is not `standalone` came inline, and goes with its last user. */
  constructor(
    public spec: NodeSpec,
    definition: DriverDefinition,
    public config: NodeConfig,
    readonly standalone: boolean,
  ) {
    super(spec.name, definition, spec.settings, config.children);
    this.home = config.home;
  }

  get size(): number {
    return getSize(this.opened.size);
  }

  /** False also once its home thread has died. */
  get isOpen(): boolean {
    return this.openedBy?.isAlive === true;
  }

  get signals(): NodeSignals {
    return new NodeSignals(this.spec.signalMemory);
  }

  flush(): Promise<void> {
    return this.home.call('flushNode', this.spec.id);
  }

  /** Lifts the throttles at and below this node until the returned function is called. */
  hurry(): () => void {
    const ends = [this.signals.hurry(), ...[...this.children.values()].map((child) => child.hurry())];
    return () => {
      for (const end of ends) end();
    };
  }
}

export function checkNoJob({ name, job }: Node): void {
  if (job !== undefined)
    throw new EngineError('EBUSY', `Node "${name}" is busy: it is in use by ${job.label}.`);
}
