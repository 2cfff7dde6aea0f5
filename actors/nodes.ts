import { EngineError } from '../config/errors.js';
import type { Logger } from '../config/logger.js';
import type { BlockdevOptions } from '../config/schemas/blockdev.js';
import { isUri } from '../config/uri.js';
import { loadDriver } from '../engine/block/drivers.js';
import { NodeSignals } from '../engine/block/node-signals.js';
import type { NodeSpec } from '../engine/block/node-table.js';
import {
  effectiveSettings,
  type NodeSettings,
  resolveSettings,
  settingsForChild,
} from '../engine/block/settings.js';
import type { Bitmap } from './bitmaps/bitmap.js';
import type { FdSets } from './fdsets.js';
import type { Lineage } from './images/naming.js';
import type { IoThreadHandle } from './iothread-handle.js';
import type { Objects } from './objects/registry.js';
import { settleAll } from '../engine/concurrency.js';
import { orUndo, runAll } from './steps.js';
import type { Threads } from './threads.js';
import { Node, type NodeConfig } from './node.js';

export interface Placement {
  /** Default: a thread of the pool. */
  home?: IoThreadHandle | undefined;
  standalone: boolean;
  /** The settings to inherit. */
  parent?: NodeSettings;
  /** Decides which of the names in an image are followed. Default: the user vouches for the image. */
  lineage?: Lineage | undefined;
  /** Values for the driver's `objectRoles` that belong to no object. */
  objects?: Record<string, unknown> | undefined;
  /** The driver was chosen by the file's contents. */
  detected?: boolean;
}

/** Keeps the graph, and every IOThread's instances of it, in step. */
export class Nodes {
  /** Whether a backing name inside an image may reach the network. */
  allowsRemoteBacking = false;
  /** Children come before their parents. */
  private readonly byName = new Map<string, Node>();
  private nextId = 0;

  constructor(
    private readonly threads: Threads,
    private readonly objects: Objects,
    private readonly fdsets: FdSets,
    private readonly log: Logger,
  ) {}

  /** Children come before their parents. */
  get all(): Node[] {
    return [...this.byName.values()];
  }

  find(name: string): Node | undefined {
    return this.byName.get(name);
  }

  get(name: string): Node {
    const node = this.find(name);
    if (node === undefined) throw new EngineError('ENOENT', `There is no node "${name}".`);
    return node;
  }

  /** Opens a node and its inline children. A failure leaves none of them. */
  async add(options: BlockdevOptions, placement: Placement): Promise<Node> {
    if (options.driver === 'file' && isUri(options.filename))
      return (await import('./images/uris.js')).openFileAsUri(this, options, placement);
    const definition = await loadDriver(options.driver);
    const settings = { ...resolveSettings(options, placement.parent), formatDetected: placement.detected };
    const home = placement.home ?? (await this.threads.nextInPool());
    const children = new Map<string, Node>();
    return orUndo(
      async () => {
        for (const role of definition.childRoles ?? []) {
          const child = (options as Record<string, unknown>)[role] as
            BlockdevOptions | string | null | undefined;
          if (typeof child === 'string') children.set(role, this.get(child));
          else if (child)
            children.set(
              role,
              await this.add(child, { home, standalone: false, parent: settingsForChild(role, settings) }),
            );
        }
        if (definition.links !== undefined) {
          const { openLinks } = await import('./images/chain.js');
          await openLinks(this, options, children, { ...placement, home, parent: settings });
        }
        const config = { options, settings, children, home, objects: placement.objects };
        if (options.driver === 'copy-before-write' && options.bitmap !== undefined) {
          const { getBitmap } = await import('./bitmaps/bitmap.js');
          const bitmap = getBitmap(this.get(options.bitmap.node), options.bitmap.name);
          bitmap.check('read');
          config.objects = { bitmap: bitmap.bits.memory };
        }
        return this.open(new Node(this.specify(config), definition, config, placement.standalone));
      },
      () => runAll([...children.values()].map((child) => () => this.collect(child))),
    );
  }

  async remove(name: string): Promise<void> {
    const node = this.get(name);
    const [user] = node.users.keys();
    if (user !== undefined) throw new EngineError('EBUSY', `Node "${name}" is in use by ${user.label}.`);
    await this.close(node);
  }

  /** Closes an inline node that has lost its last user. */
  async collect(node: Node): Promise<void> {
    if (!node.standalone && node.users.size === 0) await this.close(node);
  }

  async attachAllTo(thread: IoThreadHandle): Promise<void> {
    for (const { spec, opened } of this.byName.values()) await thread.call('attachNode', spec, opened);
  }

  async attachWhereMissing(node: Node): Promise<void> {
    const threads = [...node.missingOn].filter((thread) => this.threads.all.includes(thread));
    node.missingOn.clear();
    await settleAll(threads.map((thread) => thread.call('attachNode', node.spec, node.opened)));
  }

  /** For `reconfigure`: gives a node another configuration, on paper. */
  configure(node: Node, config: NodeConfig): void {
    node.config = config;
    node.spec = { ...node.spec, ...this.changeableSpec(config) };
    node.settings = node.spec.settings;
    node.children = config.children;
    node.readOnly = config.settings.readOnly;
    this.objects.release(node);
    this.useObjects(node);
  }

  /** For `reconfigure`: `nodes` is all of them, children first. */
  reorder(nodes: Node[]): void {
    this.byName.clear();
    for (const node of nodes) this.byName.set(node.name, node);
  }

  /** Opens a node's driver on every thread, for the first time or again. With `failure`, it has none instead. */
  async openInstances(node: Node, failure?: string): Promise<void> {
    const { home, settings } = node.config;
    node.spec.failure = failure === undefined ? undefined : { reason: failure, sizeBytes: node.size };
    const { spec } = node;
    const { life } = home;
    node.opened = await home.call('openNode', spec, node.opened);
    node.openedBy = life;
    node.missingOn.clear();
    node.home = home;
    // Those who write to an inactive node keep their claims, for when it is active again.
    node.readOnly = settings.inactive === true ? settings.readOnly : node.opened.readOnly;
    await settleAll(this.othersThan(home).map((thread) => thread.call('attachNode', spec, node.opened)));
    if (node.opened.editable && (node.opened.hasBitmaps || node.bitmaps.length > 0))
      await (await import('./bitmaps/persistence.js')).loadBitmaps(this, node, node.mayBeStale, this.log);
    node.mayBeStale = spec.settings.forceShare;
  }

  /** Tells every thread. A new bitmap may miss the writes in flight, unless the node is drained. */
  async setBitmaps(node: Node, bitmaps: readonly Bitmap[]): Promise<void> {
    const memories = bitmaps.map(({ bits }) => bits.memory);
    node.bitmaps = bitmaps;
    node.spec.bitmaps = memories;
    await settleAll(this.threads.all.map((thread) => thread.call('setNodeBitmaps', node.spec.id, memories)));
  }

  closeInstances(node: Node): Promise<void> {
    const { spec, home, openedBy } = node;
    return runAll([
      async () => {
        if (node.bitmaps.length > 0 && node.isOpen)
          await (await import('./bitmaps/persistence.js')).storeBitmaps(node, this.log);
      },
      () => settleAll(this.othersThan(home).map((thread) => thread.call('closeNode', spec.id))),
      () => home.call('closeNode', spec.id),
      async () => {
        node.openedBy = undefined;
        // A failed node shares nothing.
        if (openedBy?.hasDied === true && node.opened.shared !== undefined)
          await node.definition.abandon?.(node.opened.shared, spec.objects);
      },
    ]);
  }

  /** Closes every node that no export or disk depends on. */
  closeUnused(): Promise<void> {
    const unused = [...this.byName.values()].filter((node) => node.endUsers().size === 0);
    return runAll(unused.reverse().map((node) => () => this.close(node)));
  }

  private specify(config: NodeConfig): NodeSpec {
    const id = this.nextId++;
    const name = config.options['node-name'] ?? `#block${String(id).padStart(3, '0')}`;
    if (this.byName.has(name)) throw new EngineError('EEXIST', `There is already a node "${name}".`);
    return { id, name, signalMemory: new NodeSignals().memory, ...this.changeableSpec(config) };
  }

  private changeableSpec({
    options,
    settings,
    children,
    home,
  }: NodeConfig): Omit<NodeSpec, 'id' | 'name' | 'signalMemory'> {
    return {
      options,
      home: home.index,
      settings: effectiveSettings(settings),
      children: Object.fromEntries([...children].map(([role, child]) => [role, child.spec.id])),
      fdset: this.fdsets.descriptorsFor(options),
    };
  }

  private useObjects(node: Node): void {
    const named = this.objects.useRoles(node.spec.options, node.definition.objectRoles ?? {}, node);
    node.spec.objects = { ...node.config.objects, ...named };
  }

  private async open(node: Node): Promise<Node> {
    await orUndo(
      async () => {
        this.useObjects(node);
        // A format reads, and may repair, its file while it opens. The locks must be held by then.
        await node.claimChildren();
        await this.openInstances(node);
      },
      () => this.dismantle(node),
    );
    node.onAccess = (access) => node.home.call('setNodeAccess', node.spec.id, access);
    this.byName.set(node.name, node);
    return node;
  }

  private async close(node: Node): Promise<void> {
    if (this.byName.get(node.name) !== node) return;
    this.byName.delete(node.name);
    const endHurry = node.hurry();
    await runAll([
      () => node.flush(),
      () => this.dismantle(node),
      endHurry,
      ...[...node.children.values()].map((child) => () => this.collect(child)),
    ]);
  }

  private dismantle(node: Node): Promise<void> {
    return runAll([
      () => this.closeInstances(node),
      () => {
        this.objects.release(node);
      },
      ...[...node.children.values()].map((child) => () => child.release(node)),
    ]);
  }

  private othersThan(home: IoThreadHandle): IoThreadHandle[] {
    return this.threads.all.filter((thread) => thread !== home);
  }
}
