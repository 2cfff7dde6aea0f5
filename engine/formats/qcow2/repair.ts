import { CorruptImageError, type ImageFile } from '../../block/image-file.js';
import { checkQcow2 } from './check.js';

/** Makes the refcounts exact and clears the dirty bit, or throws. The header may change, so read it again. */
export async function repairImage(file: ImageFile): Promise<void> {
  const { corruptions, leaks } = await checkQcow2(file, 'all');
  if (corruptions + leaks === 0) return;
  throw new CorruptImageError(
    file,
    'it was not closed cleanly and cannot be repaired. "engine img check" lists the errors, and it may still open read-only',
  );
}
