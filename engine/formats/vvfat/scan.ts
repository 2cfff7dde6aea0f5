// Lists a folder once, when the node opens.
import type { Stats } from 'node:fs';
import { opendir, stat } from 'node:fs/promises';
import { join } from 'node:path';
import { EngineError, hasCode } from '../../../config/errors.js';

const MAX_ITEMS = 200_000;
const MAX_DEPTH = 64;
const MAX_FILE_BYTES = 2 ** 32 - 1;
const PARALLEL_STATS = 64;

export interface Item {
  path: string;
  name: string;
  size: number;
  modified: Date;
  readOnly: boolean;
  /** Changes when the file is written to or replaced. */
  version: string;
  /** Set for a folder. */
  children?: Item[];
}

export function versionOf({ dev, ino, size, mtimeMs }: Stats): string {
  return `${dev} ${ino} ${size} ${mtimeMs}`;
}

/** Follows symbolic links. Leaves out what is neither a file nor a folder, and links that dangle or loop. */
export async function scanFolder(root: string): Promise<Item> {
  let count = 0;
  const refuse = (problem: string): EngineError =>
    new EngineError('EFBIG', `Cannot show ${root} as a FAT disk: ${problem}.`);

  async function namesIn(path: string): Promise<string[]> {
    const names: string[] = [];
    for await (const { name } of await opendir(path, { bufferSize: 512 })) {
      if (++count > MAX_ITEMS) throw refuse(`it holds more than ${MAX_ITEMS} files and folders`);
      names.push(name);
    }
    return names.sort();
  }

  async function visit(path: string, name: string, status: Stats, ancestors: string[]): Promise<Item> {
    const item = {
      path,
      name,
      modified: status.mtime,
      readOnly: (status.mode & 0o222) === 0,
      version: versionOf(status),
    };
    if (!status.isDirectory()) {
      if (status.size > MAX_FILE_BYTES) throw refuse(`${path} is not smaller than 4 GiB`);
      return { ...item, size: status.size };
    }
    if (ancestors.length > MAX_DEPTH) throw refuse(`its folders are more than ${MAX_DEPTH} deep`);
    const lineage = [...ancestors, identityOf(status)];
    const names = await namesIn(path);
    const children: Item[] = [];
    while (names.length > 0) {
      const batch = names.splice(0, PARALLEL_STATS);
      const statuses = await Promise.all(batch.map((child) => statusOf(join(path, child))));
      for (const [index, child] of statuses.entries()) {
        if (child?.isFile() || (child?.isDirectory() && !lineage.includes(identityOf(child))))
          children.push(await visit(join(path, batch[index]!), batch[index]!, child, lineage));
      }
    }
    return { ...item, size: 0, children };
  }

  try {
    const status = await stat(root);
    if (!status.isDirectory()) throw new EngineError('ENOTDIR', `${root} is not a folder.`);
    return await visit(root, '', status, []);
  } catch (error) {
    throw error instanceof EngineError ? error : EngineError.from(error, `Cannot list ${root}`);
  }
}

function identityOf({ dev, ino }: Stats): string {
  return `${dev} ${ino}`;
}

async function statusOf(path: string): Promise<Stats | undefined> {
  try {
    return await stat(path);
  } catch (error) {
    if (!hasCode(error, 'ENOENT') && !hasCode(error, 'ELOOP')) throw error;
    if (path.includes('\ufffd'))
      throw new EngineError('EINVAL', `The name of ${path} is not UTF-8. Rename it.`);
    return undefined;
  }
}
