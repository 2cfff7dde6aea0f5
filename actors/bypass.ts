// A FUSE export with `passthrough=on` has the kernel read and write a file behind the block layer's back.
import { EngineError } from '../config/errors.js';
import type { NodeUser } from '../engine/block/graph.js';
import type { OpenFile } from '../engine/protocols/file/host-file.js';
import { checkNoJob, type Node } from './node.js';

/** Holds nodes as a job does, which keeps jobs, snapshots and every other change of the graph away. */
class Bypass implements NodeUser {
  readonly label: string;

  constructor(readonly user: NodeUser) {
    this.label = `${user.label}, which has passthrough=on`;
  }
}

/** Returns the descriptor of the file that `node` shows unchanged. It stays valid until `endBypass`. */
export function beginBypass(node: Node, user: NodeUser, writable: boolean): number {
  const chain = node.spec.options.driver === 'raw' ? [node, node.children.get('file')!] : [node];
  for (const link of chain) {
    checkNoJob(link);
    const obstacle = findObstacle(link, link === chain.at(-1), writable);
    if (obstacle !== undefined)
      throw new EngineError('EINVAL', `Cannot use passthrough=on: node "${link.name}" ${obstacle}.`);
  }
  for (const link of chain) link.job = new Bypass(user);
  return (chain.at(-1)!.opened.shared as OpenFile).fd;
}

export function endBypass(nodes: Node[], user: NodeUser): void {
  for (const node of nodes) if (node.job instanceof Bypass && node.job.user === user) node.job = undefined;
}

/** For what a job allows, but needs to see every write. */
export function checkNoBypass(node: Node): void {
  if (node.job instanceof Bypass) checkNoJob(node);
}

function findObstacle(node: Node, isLast: boolean, writable: boolean): string | undefined {
  const { options } = node.spec;
  const { settings } = node;
  if (isLast && options.driver !== 'file')
    return `has the driver ${options.driver}, and is no plain raw file`;
  if (options.driver === 'raw' && ((options.offset ?? 0) !== 0 || options.size !== undefined))
    return 'has an "offset" or a "size"';
  if (writable && settings.formatDetected === true)
    return 'was only detected as raw, so its first sector must be guarded. Name its format';
  if (settings.direct) return 'has cache.direct=on. Clients choose that themselves, with O_DIRECT';
  if (settings.detectZeroes !== 'off') return 'has "detect-zeroes"';
  if (settings.inactive === true) return 'is inactive';
  if (node.bitmaps.length > 0) return 'has a dirty bitmap';
  return node.signals.writeThreshold > 0 ? 'has a write threshold' : undefined;
}
