import { withoutCredentials } from '../../config/errors.js';
import { COMMON_OPTION_NAMES } from '../../config/schemas/node.js';
import type { BlockDeviceInfo, ImageInfo } from '../../config/schemas/commands/node-info.js';
import { besideImage } from '../images/naming.js';
import { tasksOf } from '../images/tasks.js';
import { uriFor } from '../images/uris.js';
import { formatJson } from '../monitor/json.js';
import type { Node } from '../node.js';

/** These limits belong to a guest's drive. A throttle group has its own. */
const NO_DRIVE_LIMITS = { bps: 0, bps_rd: 0, bps_wr: 0, iops: 0, iops_rd: 0, iops_wr: 0 };

/** `nodes` has children before their parents, and the result the reverse. `flat` leaves out backing images. */
export async function describeNodes(nodes: Node[], flat: boolean): Promise<BlockDeviceInfo[]> {
  const described = new Map<Node | undefined, BlockDeviceInfo>();
  for (const node of nodes) {
    const { settings, options } = node.config;
    const backing = described.get(node.children.get('backing'));
    const image = await describeImage(node);
    described.set(node, {
      'node-name': node.name,
      drv: options.driver,
      file: image.filename,
      ro: node.readOnly,
      active: !settings.inactive,
      encrypted: image.encrypted ?? false,
      detect_zeroes: settings.detectZeroes,
      cache: { 'no-flush': settings.noFlush, direct: settings.direct, writeback: true },
      ...(backing && { backing_file: backing.file }),
      backing_file_depth: backing === undefined || flat ? 0 : backing.backing_file_depth + 1,
      write_threshold: node.signals.writeThreshold,
      ...NO_DRIVE_LIMITS,
      ...(node.bitmaps.length > 0 && { 'dirty-bitmaps': node.bitmaps.map(({ info }) => info).reverse() }),
      children: [...node.children].map(([child, { name }]) => ({ child, 'node-name': name })),
      image: backing === undefined || flat ? image : { ...image, 'backing-image': backing.image },
    });
  }
  return [...described.values()].reverse();
}

async function describeImage(node: Node): Promise<ImageInfo> {
  const { driver } = node.spec.options;
  const filename = filenameOf(node);
  const known = { filename, format: driver, 'virtual-size': node.size };
  if (node.spec.failure !== undefined) return known;
  const file = node.children.get('file');
  if (file === undefined || node.definition.describe === undefined) {
    const actualSize = await node.home.call('measureNode', node.spec.id);
    return { ...known, 'actual-size': actualSize, 'dirty-flag': false };
  }
  const description = await tasksOf(node).call('describe', driver, file.spec.id);
  const backingName = description['backing-filename'] && withoutCredentials(description['backing-filename']);
  const fullName = backingName === undefined ? undefined : besideImage(filename, backingName);
  const backing = node.children.get('backing');
  // Whoever opened the plain name would get the backing file that the image names, and so another disk.
  const isOverridden = 'backing' in node.spec.options && (backing && filenameOf(backing)) !== fullName;
  if (isOverridden) known.filename = jsonNameOf(node);
  return {
    ...description,
    ...known,
    ...(fullName !== undefined && { 'backing-filename': backingName, 'full-backing-filename': fullName }),
  };
}

/** A plain file name where that says it all, and otherwise the options, in QEMU's `json:` notation. */
function filenameOf(node: Node): string {
  const options: Record<string, unknown> = node.spec.options;
  if (typeof options.filename === 'string') return options.filename;
  if (options.driver === 'null-co') return 'null-co://';
  // An nbd URI would drop the node's TLS options.
  const uri = options.driver === 'nbd' ? undefined : uriFor(node.spec.options);
  if (uri !== undefined) return withoutCredentials(uri);
  const file = node.children.get('file');
  const isWholeRaw = options.driver === 'raw' && (options.offset ?? options.size) === undefined;
  if (file !== undefined && (isWholeRaw || node.definition.describe !== undefined)) return filenameOf(file);
  return jsonNameOf(node);
}

function jsonNameOf(node: Node): string {
  return `json:${withoutCredentials(formatJson(identifyingOptions(node)))}`;
}

function identifyingOptions(node: Node): object {
  const own = Object.entries(node.spec.options)
    .filter(([key]) => !COMMON_OPTION_NAMES.includes(key) && key !== 'cookie')
    .map(
      ([key, value]: [string, unknown]) => [key, key === 'url' ? uriFor(node.spec.options) : value] as const,
    );
  const children = [...node.children].map(([role, child]) => [role, identifyingOptions(child)] as const);
  return Object.fromEntries([...own, ...children]);
}
