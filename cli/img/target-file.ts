import { randomBytes } from 'node:crypto';
import { constants, rmSync, type Stats } from 'node:fs';
import { access, chmod, chown, open, realpath, rename, stat, writeFile } from 'node:fs/promises';
import { basename, dirname, join } from 'node:path';
import type { CommonOptions } from '../../actors/images/chain.js';
import { provideUri } from '../../actors/images/uris.js';
import type { Node } from '../../actors/node.js';
import { EngineError } from '../../config/errors.js';
import { isUri } from '../../config/uri.js';
import { readVisibleMounts } from '../../engine/exports/fuse/mount-table.js';
import type { Session } from './session.js';

/** Leaves room for the suffix within the 255 bytes of a name, whatever the characters. */
const MAX_STEM_LENGTH = 56;

/**
 * A file that a command makes. It is written under another name and takes its own only when it is whole, so a
 * failure or a crash leaves what was there. What cannot be replaced, such as a device, is written in place.
 */
export class TargetFile {
  node!: Node;
  /** Set for a device or a mount point, which keeps its size and its old bytes. */
  isFixed = false;
  private finalPath: string;
  private partialPath: string | undefined;
  private inPlace = false;

  constructor(readonly path: string) {
    this.finalPath = path;
  }

  async open(session: Session, options: CommonOptions): Promise<void> {
    await session.requireUnused(this.path);
    if (isUri(this.path)) return this.openRemote(session, options);
    const old = await stat(this.path).catch(() => undefined);
    if (old !== undefined) {
      // Its locks refuse an image that is in use, and keep it from coming into use.
      this.node = await session.openFile(this.path, options);
      this.finalPath = await realpath(this.path);
      this.isFixed = old.isBlockDevice() || readVisibleMounts().some(({ path }) => path === this.finalPath);
      this.inPlace = this.isFixed || !(await isWritable(dirname(this.finalPath)));
    }
    if (!this.inPlace) this.node = await session.openFile(await this.createPartial(old), options);
    else if (!this.isFixed) await this.node.home.call('truncateNode', this.node.spec.id, 0);
  }

  /** The contents must be flushed. */
  async publish(): Promise<void> {
    if (this.partialPath === undefined) return;
    try {
      await rename(this.partialPath, this.finalPath);
      this.partialPath = undefined;
      const folder = await open(dirname(this.finalPath), 'r');
      await folder.sync().finally(() => folder.close());
    } catch (error) {
      throw EngineError.from(error, `Cannot put ${this.path} in place`);
    }
  }

  /** Cleans up, and returns a failure's message in terms of the file that the user asked for. */
  abandon(message: string): string {
    if (this.inPlace) return `${message}\n${this.path} was being written in place, and is incomplete.`;
    if (this.partialPath === undefined) return message;
    rmSync(this.partialPath, { force: true });
    return message.replaceAll(this.partialPath, () => this.path);
  }

  private async openRemote(session: Session, options: CommonOptions): Promise<void> {
    await provideUri(session.nodes, this.path);
    this.node = await session.openFile(this.path, options);
    this.inPlace = true;
    this.isFixed = !this.node.opened.resizable;
    if (!this.isFixed) await this.node.home.call('truncateNode', this.node.spec.id, 0);
  }

  private async createPartial(old: Stats | undefined): Promise<string> {
    const stem = basename(this.finalPath).slice(0, MAX_STEM_LENGTH);
    const folder = await realpath(dirname(this.finalPath)).catch(() => dirname(this.finalPath));
    const path = join(folder, `${stem}.${randomBytes(4).toString('hex')}.partial`);
    try {
      await writeFile(path, '', { flag: 'wx', mode: old === undefined ? 0o644 : 0o600 });
      this.partialPath = path;
      if (old === undefined) return path;
      // Only root can give a file away. Anyone else becomes its owner, and keeps the group if they are in it.
      await chown(path, old.uid, old.gid)
        .catch(() => chown(path, -1, old.gid))
        .catch(() => undefined);
      await chmod(path, old.mode & 0o777);
      return path;
    } catch (error) {
      throw EngineError.from(error, `Cannot create ${this.path}`);
    }
  }
}

function isWritable(folder: string): Promise<boolean> {
  return access(folder, constants.W_OK).then(
    () => true,
    () => false,
  );
}
