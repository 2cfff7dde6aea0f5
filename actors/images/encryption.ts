import { EngineError } from '../../config/errors.js';
import { CHAIN_SECRET_ROLE } from '../../engine/crypto/passphrase.js';
import type { Node } from '../node.js';
import type { Placement } from '../nodes.js';
import type { Objects } from '../objects/registry.js';
import { tasksOf } from './tasks.js';

/** The bytes of a secret object, which stays free to be deleted. */
export function readSecret(objects: Objects, id: string): Uint8Array {
  const user = { label: 'key-secret' };
  const secret = objects.use(id, ['secret'], user) as Uint8Array;
  objects.release(user);
  return secret;
}

/** The `Placement.objects` that offer one passphrase to an image and to every image that it names. */
export function offering(passphrase: Uint8Array | undefined): Placement['objects'] {
  return passphrase && { [CHAIN_SECRET_ROLE]: passphrase };
}

/** Whether the node, or any beneath it, is an encrypted image. */
export async function holdsEncrypted(node: Node): Promise<boolean> {
  const file = node.children.get('file');
  if (file !== undefined && node.definition.objectRoles !== undefined) {
    const { encrypted } = await tasksOf(node).call('describe', node.spec.options.driver, file.spec.id);
    if (encrypted === true) return true;
  }
  for (const child of node.children.values()) if (await holdsEncrypted(child)) return true;
  return false;
}

/** Whoever gives a passphrase believes that the data is protected. */
export async function requireEncrypted(node: Node, filename: string): Promise<void> {
  if (await holdsEncrypted(node)) return;
  throw new EngineError(
    'EINVAL',
    `${filename} is not encrypted when opened as ${node.spec.options.driver}. Leave out the passphrase.`,
  );
}
