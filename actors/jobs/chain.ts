// Backing chains as jobs see them: filters in between do not count.
import { resolve } from 'node:path';
import { EngineError } from '../../config/errors.js';
import { resolvePath } from '../../config/scalars.js';
import { hostPathOf, locationOf } from '../images/chain.js';
import { besideImage } from '../images/naming.js';
import type { Node } from '../node.js';

const FILTERS = [
  'blkdebug',
  'commit_top',
  'compress',
  'copy-before-write',
  'copy-on-read',
  'mirror_top',
  'stream_top',
  'throttle',
];

/** The node that a filter shows. */
export function filteredBy(node: Node): Node | undefined {
  if (!FILTERS.includes(node.spec.options.driver)) return undefined;
  return node.children.get('file') ?? node.children.get('image');
}

export function imageOf(node: Node): Node {
  const child = filteredBy(node);
  return child === undefined ? node : imageOf(child);
}

export function backingOf(node: Node): Node | undefined {
  return imageOf(node).children.get('backing');
}

/** The node and all that it reads through, from the top down, with filters. */
export function chainOf(top: Node | undefined): Node[] {
  return top === undefined ? [] : [top, ...chainOf(filteredBy(top) ?? top.children.get('backing'))];
}

/** The part of a chain that lies above `base`. */
export function chainAbove(top: Node, base: Node | undefined): Node[] {
  const chain = chainOf(top);
  return base === undefined ? chain : chain.slice(0, chain.indexOf(base));
}

export function countImages(nodes: Node[]): number {
  return nodes.filter((node) => filteredBy(node) === undefined).length;
}

/** The member of `chain` that the options `option` (a file name) or `option`-node name, if either is given. */
export function findInChain(
  chain: Node[],
  option: string,
  filename: string | undefined,
  nodeName: string | undefined,
): Node | undefined {
  if (filename === undefined && nodeName === undefined) return undefined;
  if (filename !== undefined && nodeName !== undefined) {
    throw new EngineError('EINVAL', `"${option}" and "${option}-node" cannot be given together.`);
  }
  const isFile = (node: Node): boolean => {
    const path = filteredBy(node) === undefined ? hostPathOf(node) : undefined;
    if (path === undefined) return false;
    return [filename!, besideImage(path, filename!)].some((name) => resolve(name) === resolve(path));
  };
  const found = chain.find((node) => (nodeName === undefined ? isFile(node) : node.name === nodeName));
  if (found !== undefined) return found;
  throw new EngineError('EINVAL', `The ${option} "${filename ?? nodeName!}" is not in the backing chain.`);
}

export interface BackingLink {
  backingName: string;
  backingFormat: string;
}

/** Like `imageOf`, but it also looks through raw nodes that show their file from its start. */
function storedImageOf(node: Node): Node {
  const image = imageOf(node);
  const { options } = image.spec;
  const file = image.children.get('file');
  return file && options.driver === 'raw' && !options.offset ? storedImageOf(file) : image;
}

/** The file that reads as `image` does when it is opened by its name and format alone, if there is one. */
function pathToRecord(image: Node): string | undefined {
  const file = image.children.get('file');
  if (file === undefined) return locationOf(image);
  const host = storedImageOf(file);
  const isPart = ['raw', 'partition'].includes(image.spec.options.driver);
  return isPart || host.children.has('file') ? undefined : locationOf(host);
}

/** What an overlay must record to find `base`. */
export function linkTo(base: Node, givenName?: string): BackingLink {
  const image = storedImageOf(base);
  const path = pathToRecord(image);
  const backingName = givenName ?? (path && resolvePath(path, process.cwd()));
  if (backingName === undefined) {
    throw new EngineError('EINVAL', `Node "${base.name}" has no file name that another image could record.`);
  }
  return { backingName, backingFormat: image.children.has('file') ? image.spec.options.driver : 'raw' };
}

/** Refuses at its start a job that could not end. */
export function checkRelinkable(image: Node): void {
  if (image.opened.editable) return;
  throw new EngineError(
    'ENOTSUP',
    `The backing file name of ${image.label} cannot be changed. Only that of qcow2 can.`,
  );
}
