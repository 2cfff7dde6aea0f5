import { randomBytes, randomUUID } from 'node:crypto';
import { unlink, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { EngineError } from '../../config/errors.js';
import { alignUp } from '../../engine/block/offsets.js';
import { SECTOR_BYTES } from '../../engine/formats/qcow2/geometry.js';
import type { Node } from '../node.js';
import type { Nodes } from '../nodes.js';
import { orUndo } from '../steps.js';
import { holdsEncrypted, offering } from './encryption.js';
import { tasksOf } from './tasks.js';

/** Nothing in the overlay outlives the process, so there is nothing for a flush to save. */
const OPTIONS = { cache: { 'no-flush': true }, discard: 'unmap' } as const;
const PASSPHRASE_BYTES = 32;

/** Puts a qcow2 image over `base`, in a file that has no name. It goes with its last user. */
export async function openTemporaryOverlay(nodes: Nodes, base: Node): Promise<Node> {
  const placement = { home: base.home, standalone: false };
  // /tmp is often in memory.
  const folder = process.env.TMPDIR || '/var/tmp';
  const filename = join(folder, `block-engine-${randomUUID()}.qcow2`);
  await writeFile(filename, '', { flag: 'wx', mode: 0o600 }).catch((error: unknown) => {
    throw EngineError.from(
      error,
      `Cannot create a temporary overlay in ${folder} (TMPDIR chooses the folder)`,
    );
  });
  const file = await nodes
    .add({ ...OPTIONS, driver: 'file', filename }, placement)
    .finally(() => unlink(filename));
  return orUndo(
    async () => {
      // qcow2 counts whole sectors, and would drop the tail of a base that ends inside one.
      const size = alignUp(base.size, SECTOR_BYTES);
      // What is written to an encrypted disk must not reach the host in the clear. A random key needs no stretching.
      const passphrase = (await holdsEncrypted(base)) ? randomBytes(PASSPHRASE_BYTES) : undefined;
      const encryption = passphrase && ({ encryption: 'luks', passphrase, iterationMs: 0 } as const);
      await tasksOf(file).call('create', 'qcow2', { file: file.spec.id }, { size, ...encryption });
      return nodes.add(
        { ...OPTIONS, driver: 'qcow2', file: file.name, backing: base.name },
        { ...placement, objects: offering(passphrase) },
      );
    },
    () => nodes.collect(file),
  );
}
