// The targets of mirror and backup jobs.
import { open } from 'node:fs/promises';
import { dirname } from 'node:path';
import { EngineError } from '../../config/errors.js';
import type { BlockdevOptions } from '../../config/schemas/blockdev.js';
import { isUri } from '../../config/uri.js';
import { type CreateOptions, type FormatName, loadCreatingTools } from '../../engine/formats/catalog.js';
import { Attachment } from '../attachment.js';
import { childrenFirst } from '../graph/order.js';
import { reconfigure } from '../graph/reconfigure.js';
import { formatOf, locationOf, openHostFile } from '../images/chain.js';
import { identityOf, recordable, TOP, withDetected } from '../images/naming.js';
import { provideUri, schemeOf } from '../images/uris.js';
import type { Node } from '../node.js';
import type { Nodes } from '../nodes.js';
import { orUndo, runAll } from '../steps.js';
import type { Supervisor } from '../supervisor.js';
import { jobTasksOn } from './block-job.js';
import { backingOf, imageOf, linkTo } from './chain.js';

const LABEL = 'a new image';
const FORMATS_WITH_BACKING = ['qcow', 'qcow2', 'qed', 'vmdk'];

export interface TargetFile {
  target: string;
  format?: string | undefined;
  mode: 'existing' | 'absolute-paths';
  'node-name'?: string | undefined;
}

export function takesBacking(image: Node): boolean {
  return image.definition.childRoles?.includes('backing') === true;
}

export function lacksBacking(target: Node): boolean {
  return takesBacking(imageOf(target)) && backingOf(target) === undefined;
}

/**
 * A qcow2 image without a backing node drops zeroes, and a backing file that it gets later would show through them.
 * So the target of a partial copy gets an empty backing node. Returns the function that takes that away again.
 */
export async function keepZeroes(supervisor: Supervisor, target: Node): Promise<() => Promise<void>> {
  const { nodes } = supervisor;
  const image = imageOf(target);
  if (image.spec.options.driver !== 'qcow2' || !lacksBacking(image)) return () => Promise.resolve();
  const setChildren = (children: Map<string, Node>): Promise<void> =>
    reconfigure(supervisor, { nodes: new Map([[image, { children }]]), isForJob: true });
  const before = image.children;
  const options = { driver: 'null-co', size: 0, 'read-only': true } as const;
  const empty = await nodes.add(options, { home: image.home, standalone: false });
  await setChildren(new Map([...before, ['backing', empty]])).finally(() => nodes.collect(empty));
  return async () => {
    if (nodes.find(image.name) === image && image.children.get('backing') === empty)
      await setChildren(before);
  };
}

/** `mayBeOverlay`: the target may have the source as its backing node. */
export function checkTarget(source: Node, target: Node, mayBeOverlay = false): void {
  const isAbove = childrenFirst([target]).includes(source);
  if (
    childrenFirst([source]).includes(target) ||
    (isAbove && !(mayBeOverlay && target.children.get('backing') === source))
  ) {
    throw new EngineError(
      'EINVAL',
      `The target "${target.name}" and the source "${source.name}" depend on each other.`,
    );
  }
  if (target.size !== source.size) {
    throw new EngineError(
      'EINVAL',
      `Source and target have different sizes: "${source.name}" has ${source.size} bytes, and "${target.name}" has ${target.size}.`,
    );
  }
  if (target.readOnly) throw new EngineError('EROFS', `The target "${target.name}" is read-only.`);
}

/** Makes sure that a file exists, also after a crash, without touching what it holds. Refuses one that is open. */
export async function provideFile(nodes: Nodes, path: string): Promise<void> {
  const identity = await identityOf(path);
  if (identity !== undefined) {
    for (const node of nodes.all.filter(({ children }) => children.size === 0)) {
      const other = locationOf(node);
      if (other === undefined || (await identityOf(other)) !== identity) continue;
      throw new EngineError('EBUSY', `Cannot overwrite ${path}: it is open as ${node.label}.`);
    }
    if (isUri(path)) await provideUri(nodes, path);
    return;
  }
  try {
    await (await open(path, 'a', 0o644)).close();
    const folder = await open(dirname(path), 'r');
    await folder.sync().finally(() => folder.close());
  } catch (error) {
    throw EngineError.from(error, `Cannot create ${path}`);
  }
}

/** Claims a node for making an image in it. No other user, in this process or another, may rely on its contents. */
export async function attachForCreation(label: string, file: Node, thread = file.home): Promise<Attachment> {
  const [user] = file.users.keys();
  if (user !== undefined) throw new EngineError('EBUSY', `Node "${file.name}" is in use by ${user.label}.`);
  const attachment = await Attachment.create(label, file, [thread], { writable: true, writethrough: false });
  await orUndo(
    () => file.claim(attachment, { read: true, write: true, exclusive: true }),
    () => attachment.close(),
  );
  return attachment;
}

/**
 * Opens the target of drive-mirror or drive-backup, and first creates it unless it is `existing`. A new one names
 * `backing`, but does not have it as a child. It goes with its last user.
 */
export async function openTarget(
  { nodes }: Supervisor,
  source: Node,
  { target: path, format, mode, 'node-name': name }: TargetFile,
  { backing, opensBacking }: { backing: Node | undefined; opensBacking: boolean },
): Promise<Node> {
  const isNew = mode !== 'existing';
  const image = imageOf(source);
  const named =
    format ?? (isNew ? (image.children.has('file') ? image.spec.options.driver : 'raw') : undefined);
  if (isNew) {
    if (isUri(path) && schemeOf(path).canCreate !== true)
      throw new EngineError('EINVAL', `${path} cannot be created. Use mode "existing".`);
    await loadCreatingTools(await formatOf(source, named));
    if (backing !== undefined && !FORMATS_WITH_BACKING.includes(named!)) {
      throw new EngineError(
        'ENOTSUP',
        `A ${named!} image cannot have a backing file. Use sync "full", or qcow2.`,
      );
    }
    if (name !== undefined && nodes.find(name))
      throw new EngineError('EEXIST', `There is already a node "${name}".`);
    await provideFile(nodes, path);
  }
  const { direct, noFlush } = image.settings;
  const common = {
    cache: { direct, 'no-flush': noFlush },
    discard: image.settings.unmap ? 'unmap' : 'ignore',
  } as const;
  const placement = { home: source.home, standalone: false };
  const file = await openHostFile(nodes, path, { ...common, discard: 'unmap' }, placement);
  return orUndo(
    async () => {
      const driver = await formatOf(file, named);
      if (isNew) await createImage(file, driver, source.size, backing);
      const alone = FORMATS_WITH_BACKING.includes(driver) && (isNew || !opensBacking) && { backing: null };
      const options = { ...common, ...alone, driver, file: file.name, 'node-name': name } as BlockdevOptions;
      const detected = named === undefined;
      return nodes.add(options, {
        ...placement,
        detected,
        lineage: detected ? withDetected(TOP, path, driver) : TOP,
      });
    },
    () => nodes.collect(file),
  );
}

async function createImage(
  file: Node,
  format: FormatName,
  size: number,
  backing: Node | undefined,
): Promise<void> {
  // A vpc image would otherwise round its size to a disk geometry.
  const options = { size, forceSize: true, ...(backing && linkTo(backing)) };
  const files = new Map([['file', await attachForCreation(LABEL, file)]]);
  try {
    if (backing !== undefined && format === 'vmdk')
      files.set('backing', await attachParent(LABEL, backing, file));
    await createIn(files, format, options);
  } finally {
    await runAll([...files.values()].map((attachment) => () => attachment.close()));
  }
}

/** A new vmdk image records the id that its parent has. */
export function attachParent(label: string, parent: Node, file: Node): Promise<Attachment> {
  return Attachment.create(label, imageOf(parent), [file.home], { writable: false, writethrough: false });
}

/** `files` go by role, and `file` comes first. */
export function createIn(
  files: Map<string, Attachment>,
  format: FormatName,
  options: CreateOptions[FormatName],
): Promise<void> {
  const ids = Object.fromEntries([...files].map(([role, { backendId }]) => [role, backendId]));
  return jobTasksOn(files.get('file')!.threads[0]!).call('create', format, ids, recordable(options));
}
