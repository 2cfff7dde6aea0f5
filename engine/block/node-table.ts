import type { BlockdevOptions } from '../../config/schemas/blockdev.js';
import type { HomeCall, Thread, Values } from '../thread.js';
import type { BitmapMemory } from './bitmaps/dirty-bits.js';
import type { DriverContext, DriverDefinition } from './driver.js';
import { loadDriver } from './drivers.js';
import { createFailedDriver, type NodeFailure } from './failed-driver.js';
import { BlockNode } from './node.js';
import type { NodeSettings } from './settings.js';
import type { SharedSize } from './size.js';

/** What a thread needs to know to make its instance of a node. */
export interface NodeSpec {
  id: number;
  name: string;
  /** The index of its home thread. */
  home: number;
  options: BlockdevOptions;
  settings: NodeSettings;
  /** Node ids by role. */
  children: Record<string, number>;
  /** Its `NodeSignals`. */
  signalMemory: SharedArrayBuffer;
  /** The values of the objects that it uses, by role. */
  objects?: Record<string, unknown>;
  fdset?: number[] | undefined;
  bitmaps?: BitmapMemory[];
  /** Set if it has no driver any more. */
  failure?: NodeFailure | undefined;
}

/** What opening a node found out, and the state that its instances share. */
export interface OpenedNode {
  size: SharedSize;
  readOnly: boolean;
  resizable: boolean;
  clusterSizeBytes: number | undefined;
  /** See `Editing`. */
  editable: boolean;
  hasBitmaps: boolean;
  /** Its changes must be counted for it. See `NodeSignals.noteChange`. */
  countsChanges: boolean;
  lockMemory: SharedArrayBuffer;
  shared: unknown;
}

/** One thread's instances of the graph's nodes. Children come before their parents, and go after them. */
export class NodeTable {
  private readonly nodes = new Map<number, BlockNode>();

  constructor(private readonly thread: Thread) {}

  get(id: number): BlockNode {
    const node = this.nodes.get(id);
    if (node === undefined) throw new Error(`Node ${id} is not on this thread`);
    return node;
  }

  /** Opens a node whose home is this thread. `previous` is given if it was open before. */
  async open(spec: NodeSpec, previous?: OpenedNode): Promise<OpenedNode> {
    const context = this.contextFor(spec);
    const definition = await definitionFor(spec);
    const { driver, shared } = await ((previous && definition.reopen?.(context, previous.shared)) ??
      definition.open({ ...context, previous: previous?.shared }));
    const lockMemory = BlockNode.createLockMemory(driver);
    const countsChanges = driver.serveHomeCall !== undefined && driver.notesOwnChanges !== true;
    const node = new BlockNode(driver, context, lockMemory, countsChanges);
    this.nodes.set(spec.id, node);
    await this.setBitmaps(spec.id, spec.bitmaps);
    const { size, clusterSizeBytes, editing } = driver;
    return {
      size,
      readOnly: node.readOnly,
      resizable: node.resizable,
      clusterSizeBytes,
      editable: editing !== undefined,
      hasBitmaps: editing?.hasBitmaps === true,
      countsChanges,
      lockMemory,
      shared,
    };
  }

  /** Joins a node that another thread opened. */
  async attach(spec: NodeSpec, { shared, lockMemory, countsChanges }: OpenedNode): Promise<void> {
    const context = this.contextFor(spec);
    const driver = (await definitionFor(spec)).attach(context, shared);
    this.nodes.set(spec.id, new BlockNode(driver, context, lockMemory, countsChanges));
    await this.setBitmaps(spec.id, spec.bitmaps);
  }

  async setBitmaps(id: number, memories: BitmapMemory[] | undefined): Promise<void> {
    if (memories === undefined) return;
    const { DirtyBits } = await import('./bitmaps/dirty-bits.js');
    this.get(id).bitmaps = memories.map((memory) => new DirtyBits(memory));
  }

  serve({ nodeId, operation, args, buffer }: HomeCall): Promise<Values> {
    return this.get(nodeId).driver.serveHomeCall!(operation, args, buffer);
  }

  async close(id: number): Promise<void> {
    try {
      await this.nodes.get(id)?.driver.close?.();
    } finally {
      this.nodes.delete(id);
    }
  }

  private contextFor({
    id: nodeId,
    home,
    name,
    options,
    settings,
    children,
    signalMemory,
    objects,
    fdset,
  }: NodeSpec): DriverContext<BlockdevOptions> {
    const nodes = Object.entries(children).map(([role, id]) => [role, this.get(id)] as const);
    return {
      thread: this.thread,
      name,
      options,
      settings,
      children: Object.fromEntries(nodes),
      signalMemory,
      objects,
      fdset,
      callHome: (operation, args, buffer) =>
        this.thread.port.callHome(home, { nodeId, operation, args, buffer }),
    };
  }
}

async function definitionFor({ name, options, failure }: NodeSpec): Promise<DriverDefinition> {
  if (failure === undefined) return loadDriver(options.driver);
  const driver = createFailedDriver(name, failure);
  return { open: () => Promise.resolve({ driver, shared: undefined }), attach: () => driver };
}
