import { resolve } from 'node:path';
import { isDeepStrictEqual } from 'node:util';
import { EngineError } from '../../config/errors.js';
import type { BlockdevOptions } from '../../config/schemas/blockdev.js';
import { COMMON_OPTION_NAMES } from '../../config/schemas/node.js';
import { type NodeSettings, resolveSettings, settingsForChild } from '../../engine/block/settings.js';
import type { Node, NodeConfig } from '../node.js';
import type { Nodes } from '../nodes.js';
import { checkDrainableTogether } from './order.js';
import { type GraphOwner, reconfigure } from './reconfigure.js';

type Child = BlockdevOptions | string | null | undefined;

const REPLACEABLE_ROLES = ['file', 'backing'];

/** `blockdev-reopen`: an option that is left out goes back to its default. */
export async function reopenNodes(supervisor: GraphOwner, list: BlockdevOptions[]): Promise<void> {
  const plan = new ReopenPlan(supervisor.nodes);
  const named = list.map((options) => {
    const name = options['node-name'];
    if (name === undefined) throw new EngineError('EINVAL', 'blockdev-reopen needs a "node-name".');
    const node = supervisor.nodes.get(name);
    plan.add(node, options);
    return node;
  });
  checkDrainableTogether(named);
  for (const node of [...plan.changes.keys()]) plan.passDown(node);
  await reconfigure(supervisor, { nodes: plan.changes });
}

class ReopenPlan {
  readonly changes = new Map<Node, NodeConfig>();

  constructor(private readonly nodes: Nodes) {}

  add(node: Node, options: BlockdevOptions, parent?: NodeSettings): void {
    checkFixedOptions(node, options);
    const settings = settingsFor(node, options, parent);
    if (settings.forceShare !== node.config.settings.forceShare) throw fixedOptionError(node, 'force-share');
    const roles = node.definition.childRoles ?? [];
    // No option names a child such as a vmdk's extent, so it stays.
    const children = new Map([...node.children].filter(([role]) => !roles.includes(role)));
    for (const role of roles) {
      const child = this.childFor(node, role, (options as Record<string, unknown>)[role] as Child, settings);
      if (child !== node.children.get(role) && !REPLACEABLE_ROLES.includes(role))
        throw fixedOptionError(node, role);
      if (child !== undefined) children.set(role, child);
    }
    this.changes.set(node, { ...node.config, options, settings, children });
  }

  /** A child that came inline goes on inheriting from its parent, even if the command only names it. */
  passDown(node: Node): void {
    const { children, settings: parent } = this.changes.get(node)!;
    for (const [role, child] of children) {
      if (child.standalone || child !== node.children.get(role) || this.changes.has(child)) continue;
      const settings = settingsFor(child, child.config.options, settingsForChild(role, parent));
      if (isDeepStrictEqual(settings, child.config.settings)) continue;
      this.changes.set(child, { ...child.config, settings });
      this.passDown(child);
    }
  }

  private childFor(node: Node, role: string, given: Child, settings: NodeSettings): Node | undefined {
    const current = node.children.get(role);
    if (typeof given === 'string') return this.nodes.get(given);
    if (given === null) return undefined;
    if (given === undefined) {
      if (role !== 'backing' || current === undefined) return current;
      throw new EngineError(
        'EINVAL',
        `Node "${node.name}" needs "backing": "${current.name}" to keep it, or null to drop it.`,
      );
    }
    if (current === undefined || (given['node-name'] ?? current.name) !== current.name) {
      throw new EngineError(
        'EINVAL',
        `A new "${role}" of node "${node.name}" must be added first, and given by name.`,
      );
    }
    this.add(current, given, settingsForChild(role, settings));
    return current;
  }
}

function settingsFor(node: Node, options: BlockdevOptions, parent: NodeSettings | undefined): NodeSettings {
  const { formatDetected, inactive } = node.config.settings;
  return { ...resolveSettings(options, parent), formatDetected, inactive };
}

/** The options of a node without children say where its data is, so they stay. */
function checkFixedOptions(node: Node, options: BlockdevOptions): void {
  const [old, wanted] = [node.config.options, options] as [Record<string, unknown>, Record<string, unknown>];
  if (old.driver !== wanted.driver) throw fixedOptionError(node, 'driver');
  if (options.active === node.settings.inactive) throw fixedOptionError(node, 'active');
  if (node.definition.childRoles !== undefined) return;
  for (const key of Object.keys({ ...old, ...wanted }).filter(
    (name) => !COMMON_OPTION_NAMES.includes(name),
  )) {
    const [before, after] = [old[key], wanted[key]].map((value) =>
      key === 'filename' && typeof value === 'string' ? resolve(value) : value,
    );
    if (!isDeepStrictEqual(before, after)) throw fixedOptionError(node, key);
  }
}

function fixedOptionError(node: Node, option: string): EngineError {
  return new EngineError(
    'EINVAL',
    `Cannot change the option "${option}" of node "${node.name}". Give it as it was.`,
  );
}
