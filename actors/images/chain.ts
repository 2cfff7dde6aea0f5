// Opens an image by its file name, and the files that an image names.
import { stat } from 'node:fs/promises';
import { EngineError } from '../../config/errors.js';
import type { BlockdevOptions, OptionsOf } from '../../config/schemas/blockdev.js';
import { isUri } from '../../config/uri.js';
import type { ImageLink } from '../../engine/block/image-format.js';
import { type NodeSettings, resolveSettings, settingsForChild } from '../../engine/block/settings.js';
import { FORMAT_NAMES, type FormatName, isFormatName } from '../../engine/formats/catalog.js';
import { gzipError } from '../../engine/formats/detect.js';
import type { Node } from '../node.js';
import type { Nodes, Placement } from '../nodes.js';
import { orUndo } from '../steps.js';
import { isFolderImage } from './folder.js';
import { describeRole, followLink, TOP, withDetected } from './naming.js';
import { tasksOf } from './tasks.js';
import { openUri, uriFor } from './uris.js';

/** The options that every driver has. */
export type CommonOptions = Pick<OptionsOf<'raw'>, 'read-only' | 'force-share' | 'cache' | 'discard'>;

/** Opens a file, a block device or a URI, whichever the name stands for. See `openUri` for `beside`. */
export async function openHostFile(
  nodes: Nodes,
  filename: string,
  options: CommonOptions,
  placement: Placement,
  beside?: Node,
): Promise<Node> {
  if (isUri(filename)) return openUri(nodes, filename, options, placement, beside);
  // Opening the file reports whatever is wrong with it.
  const status = await stat(filename).catch(() => undefined);
  const driver = status?.isBlockDevice() === true ? 'host_device' : 'file';
  return nodes.add({ ...options, driver, filename }, placement);
}

/** The format that was named, or else the one that the file's contents suggest. Refuses one that has no driver. */
export async function formatOf(file: Node, named: string | undefined): Promise<FormatName> {
  const format = named ?? (await tasksOf(file).call('detect', file.spec.id));
  if (isFormatName(format)) return format;
  // QEMU sometimes records these for a raw backing file.
  if (format === 'file' || format === 'host_device') return 'raw';
  const filename = locationOf(file) ?? file.label;
  if (named === undefined && format === 'gzip') throw gzipError(filename);
  throw new EngineError(
    'ENOTSUP',
    named === undefined
      ? `${filename} is a ${format} image, and that format is not supported yet. ` +
          'To use its bytes as they are, name the format raw: format=raw, --format raw or -f raw.'
      : `Cannot open ${filename} as ${JSON.stringify(format)}. The formats are ${FORMAT_NAMES.join(', ')}.`,
  );
}

/** Opens an image and its chain. Without `format`, that is detected, and the image is not trusted. */
export async function openImage(
  nodes: Nodes,
  { filename, format, beside }: { filename: string; format?: string | undefined; beside?: Node | undefined },
  options: CommonOptions,
  placement: Placement,
): Promise<Node> {
  // Only the user may name a folder. An image's link has a lineage.
  if (placement.lineage === undefined && (await isFolderImage(filename, format)))
    return nodes.add({ ...options, driver: 'vvfat', dir: filename }, placement);
  const parent = resolveSettings({ ...options, driver: 'file', filename }, placement.parent);
  const file = await openHostFile(
    nodes,
    filename,
    {},
    { home: placement.home, standalone: false, parent },
    beside,
  );
  return orUndo(
    async () => {
      const driver = await formatOf(file, format);
      const detected = format === undefined;
      const lineage = detected ? withDetected(placement.lineage ?? TOP, filename, driver) : placement.lineage;
      const blockdev = { ...options, driver, file: file.name } as BlockdevOptions;
      return nodes.add(blockdev, { ...placement, home: file.home, lineage, detected });
    },
    () => nodes.collect(file),
  );
}

/** Adds to `children` the files that the image in its `file` names, where the options do not give that child. */
export async function openLinks(
  nodes: Nodes,
  options: BlockdevOptions,
  children: Map<string, Node>,
  { home, parent, objects, lineage = TOP }: Placement & { parent: NodeSettings },
): Promise<void> {
  const file = children.get('file')!;
  const imagePath = locationOf(file);
  for (const link of await tasksOf(file).call('links', options.driver, file.spec.id)) {
    const given = (options as Record<string, unknown>)[link.role];
    // An extent has no place in the schemas, but the tools pass the nodes of those that they have just made.
    if (typeof given === 'string' && !children.has(link.role)) children.set(link.role, nodes.get(given));
    if (given !== undefined) continue;
    const { path, lineage: below } = await followLink(imagePath, link, lineage, nodes);
    // Credentials go only to the server that they were given for.
    const beside = isUri(link.name) ? undefined : bottomOf(file);
    const placement = {
      home,
      standalone: false,
      parent: settingsForChild(link.role, parent),
      lineage: below,
      objects,
    };
    const opening =
      link.holds === 'image'
        ? openImage(nodes, { filename: path, format: link.format, beside }, {}, placement)
        : openHostFile(nodes, path, {}, placement, beside);
    children.set(link.role, await opening.catch((error: unknown) => explain(error, imagePath!, link)));
  }
}

/** The file of this host at the bottom of a node's `file` children. */
export function hostPathOf(node: Node): string | undefined {
  const { options } = node.spec;
  if (options.driver === 'file' || options.driver === 'host_device' || options.driver === 'io_uring')
    return options.filename;
  const file = node.children.get('file');
  return file && hostPathOf(file);
}

function bottomOf(node: Node): Node {
  const file = node.children.get('file');
  return file === undefined ? node : bottomOf(file);
}

/** Like `hostPathOf`, but also a URI, which may hold credentials. */
export function locationOf(node: Node): string | undefined {
  return hostPathOf(node) ?? uriFor(bottomOf(node).spec.options);
}

class LinkError extends EngineError {}

/** Only the link that broke is named, and not every one above it. */
function explain(error: unknown, imagePath: string, { role }: ImageLink): never {
  if (error instanceof LinkError) throw error;
  const { code, message } = EngineError.from(error, `The ${describeRole(role)} of ${imagePath}`);
  throw new LinkError(code, message, { cause: error });
}
