import { basename, resolve } from 'node:path';
import type { CommonOptions } from '../../actors/images/chain.js';
import { besideImage, identityOf, recordable } from '../../actors/images/naming.js';
import { tasksOf } from '../../actors/images/tasks.js';
import type { Node } from '../../actors/node.js';
import { EngineError } from '../../config/errors.js';
import { type CreateOptions, type FormatName, loadCreatingTools } from '../../engine/formats/catalog.js';
import { printable, writeStderr } from '../output.js';
import { StopRequest } from '../stop-request.js';
import type { ImageOptions } from './image-options.js';
import type { Session } from './session.js';
import { TargetFile } from './target-file.js';

/** An image in the making, with the files that belong to it. */
export class NewImage {
  /** By child role. The image's own file is last, so that it appears only when the others are there. */
  files = new Map<string, TargetFile>();
  private backing: Node | undefined;

  constructor(
    readonly path: string,
    readonly format: FormatName,
    readonly options: ImageOptions,
  ) {
    const { dataFileName } = options;
    if (dataFileName !== undefined)
      this.files.set('data-file', new TargetFile(besideImage(path, dataFileName)));
    this.files.set('file', new TargetFile(path));
  }

  async openBacking(session: Session): Promise<Node | undefined> {
    const { backingName, backingFormat } = this.options;
    if (backingName === undefined) return undefined;
    try {
      // As in qemu-img, an overlay can be prepared for an image that is still being written.
      const options = { 'read-only': true, 'force-share': true };
      this.backing = await session.openDisk(besideImage(this.path, backingName), backingFormat, options);
      return this.backing;
    } catch (error) {
      throw EngineError.from(error, `The backing file of ${this.path}`);
    }
  }

  /** Opens the files, once it is known that an image of this size can be made. */
  async open(session: Session, size: number, options: CommonOptions): Promise<void> {
    this.options.size = size;
    this.options.passphrase = session.secret(this.options.keySecret);
    this.options.fileName = basename(this.path);
    const tools = await loadCreatingTools(this.format);
    tools.validate?.(this.options as CreateOptions[FormatName]);
    const others = (tools.otherFiles?.(this.options as CreateOptions[FormatName]) ?? []).map(
      ({ role, name }) => [role, new TargetFile(besideImage(this.path, `./${name}`))] as const,
    );
    this.files = new Map([...others, ...this.files]);
    await this.requireDistinctFiles();
    for (const file of this.files.values()) await file.open(session, options);
  }

  async writeEmpty(): Promise<void> {
    const ids = Object.fromEntries([...this.files].map(([role, { node }]) => [role, node.spec.id]));
    if (this.backing !== undefined) ids.backing = this.backing.spec.id;
    const tasks = tasksOf(this.files.get('file')!.node);
    await tasks.call('create', this.format, ids, recordable(this.options as CreateOptions[FormatName]));
  }

  /** Runs `work`, which must leave the files flushed, and then gives them their names. A failure removes them. */
  async make(work: () => Promise<void>): Promise<void> {
    // Nothing half made is worth finishing, so a signal keeps its usual effect.
    void new StopRequest().requested.then((signal) => {
      writeStderr(`engine: ${printable(this.abandon(`Stopped by ${signal}.`))}\n`);
      process.removeAllListeners(signal).kill(process.pid, signal);
    });
    try {
      await work();
      for (const file of this.files.values()) await file.publish();
    } catch (error) {
      const { code, message } = EngineError.from(error);
      throw new EngineError(code, this.abandon(message), { cause: error });
    }
  }

  private async requireDistinctFiles(): Promise<void> {
    const { backingName } = this.options;
    const paths = [...this.files.values()].map(({ path }) => path);
    if (backingName !== undefined) paths.push(besideImage(this.path, backingName));
    const identities = await Promise.all(
      paths.map(async (path) => (await identityOf(path)) ?? resolve(path)),
    );
    if (new Set(identities).size === paths.length) return;
    throw new EngineError(
      'EINVAL',
      `${this.path}, its backing file and its data file must be different files.`,
    );
  }

  private abandon(message: string): string {
    return [...this.files.values()].reduce((text, file) => file.abandon(text), message);
  }
}
