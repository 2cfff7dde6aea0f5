import {
  type CommonOptions,
  formatOf,
  locationOf,
  openHostFile,
  openImage,
} from '../../actors/images/chain.js';
import { offering, readSecret } from '../../actors/images/encryption.js';
import { identityOf } from '../../actors/images/naming.js';
import type { Node } from '../../actors/node.js';
import type { Nodes } from '../../actors/nodes.js';
import { orUndo, runAll } from '../../actors/steps.js';
import { Supervisor } from '../../actors/supervisor.js';
import { EngineError } from '../../config/errors.js';
import type { BlockdevOptions } from '../../config/schemas/blockdev.js';
import type { FormatName } from '../../engine/formats/catalog.js';
import { createStderrLogger } from '../log.js';

/** QEMU counts a disk in whole sectors, and ignores the rest of a qcow2 image's size. */
export const SECTOR_BYTES = 512;

export interface SessionFlags {
  object?: string[];
  keySecret?: string;
  allowRemoteBacking?: boolean;
}

export interface ReadFlags extends SessionFlags {
  imageOpts?: boolean;
  format?: string | undefined;
  forceShare?: boolean;
  sourceCache?: string;
  output?: 'human' | 'json';
}

/** The `cache` option for one of qemu-img's modes. Every command flushes at its end, which covers writethrough. */
export function cacheFor(mode: string | undefined): CommonOptions['cache'] {
  return { direct: mode === 'none' || mode === 'directsync', 'no-flush': mode === 'unsafe' };
}

export function readOptions({ forceShare, sourceCache }: ReadFlags): CommonOptions {
  return { 'read-only': true, 'force-share': forceShare, cache: cacheFor(sourceCache) };
}

/** The engine of one image command: one IOThread, and nodes that stay locked until the end. */
export class Session {
  readonly nodes: Nodes;
  private readonly held: Node[] = [];
  private readonly user = { label: 'engine img' };

  private constructor(
    private readonly supervisor: Supervisor,
    private readonly flags: SessionFlags,
  ) {
    this.nodes = supervisor.nodes;
    this.nodes.allowsRemoteBacking = flags.allowRemoteBacking === true;
  }

  /** Everything is flushed and closed by the time this resolves. */
  static async run<T>(flags: SessionFlags, work: (session: Session) => Promise<T>): Promise<T> {
    const log = createStderrLogger('warn');
    const session = new Session(new Supervisor({ log, poolSize: 1, onClosed: () => undefined }), flags);
    const result = await orUndo(
      () => session.addObjects().then(() => work(session)),
      () => session.close(),
    );
    await session.close();
    return result;
  }

  secret(id: string | undefined): Uint8Array | undefined {
    return id === undefined ? undefined : readSecret(this.supervisor.objects, id);
  }

  /** Takes the locks that a reader or, unless the node is read-only, a writer needs. */
  async hold(node: Node): Promise<Node> {
    await node.claim(this.user, { read: true, write: !node.settings.readOnly, exclusive: false });
    this.held.push(node);
    return node;
  }

  /** Keeps a file locked, but leaves the writing to a format node, which allows no second writer. */
  stopWriting(node: Node): Promise<void> {
    return node.claim(this.user, { read: true, write: false, exclusive: false });
  }

  /** Closes a node now, if nothing else uses it. */
  async drop(node: Node): Promise<void> {
    await node.release(this.user);
    await this.nodes.collect(node);
  }

  async openFile(filename: string, options: CommonOptions): Promise<Node> {
    return this.hold(await openHostFile(this.nodes, filename, options, { standalone: false }));
  }

  /** An image's own file and its format. Nothing that it names is opened. */
  async openAlone(
    filename: string,
    format: string | undefined,
    options: CommonOptions,
  ): Promise<{ file: Node; format: FormatName }> {
    const file = await this.openFile(filename, options);
    return { file, format: await formatOf(file, format) };
  }

  async openDisk(filename: string, format: string | undefined, options: CommonOptions): Promise<Node> {
    const placement = { standalone: false, objects: offering(this.secret(this.flags.keySecret)) };
    return this.hold(await openImage(this.nodes, { filename, format }, options, placement));
  }

  /** Opens the image that a command's argument stands for: a file name, or with `imageOpts` a blockdev. */
  async openArgument(text: string, flags: ReadFlags, options: CommonOptions): Promise<Node> {
    if (!flags.imageOpts) return this.openDisk(text, flags.format, options);
    const blockdev = { ...options, ...(await this.parseBlockdev(text, flags)) };
    const placement = { standalone: false, objects: offering(this.secret(this.flags.keySecret)) };
    return this.hold(await this.nodes.add(blockdev, placement));
  }

  /** The file and the format that such an argument names. */
  async locate(text: string, flags: ReadFlags): Promise<{ filename: string; format: string | undefined }> {
    if (!flags.imageOpts) return { filename: text, format: flags.format };
    const blockdev = await this.parseBlockdev(text, flags);
    const filename = (await import('./blockdev-text.js')).filenameIn(blockdev);
    if (filename !== undefined) return { filename, format: blockdev.driver };
    throw new EngineError(
      'ENOTSUP',
      'Here, the options of an image must name a file or a URI with file.filename.',
    );
  }

  /** Refuses a file that the command has open already, under whatever name. Locks do not cover -U. */
  async requireUnused(path: string): Promise<void> {
    const identity = await identityOf(path);
    if (identity === undefined) return;
    const nodes = new Set(this.held);
    for (const node of nodes) {
      for (const child of node.children.values()) nodes.add(child);
      const other = locationOf(node);
      if (other === undefined || (await identityOf(other)) !== identity) continue;
      throw new EngineError('EBUSY', `Cannot write to ${path}: the same command uses it as ${other}.`);
    }
  }

  private async addObjects(): Promise<void> {
    if (this.flags.object === undefined) return;
    // The schemas take long to load, and most commands need none.
    const { parseObjects } = await import('./blockdev-text.js');
    for (const options of await parseObjects(this.flags.object)) await this.supervisor.objects.add(options);
  }

  private async parseBlockdev(text: string, { format }: ReadFlags): Promise<BlockdevOptions> {
    if (format !== undefined)
      throw new EngineError('EINVAL', '--image-opts cannot go with -f. Use driver= in its place.');
    return (await import('./blockdev-text.js')).parseImageOpts(text, this.flags.object);
  }

  private close(): Promise<void> {
    return runAll([
      ...this.held.reverse().map((node) => () => node.release(this.user)),
      () => this.supervisor.close(),
    ]);
  }
}
