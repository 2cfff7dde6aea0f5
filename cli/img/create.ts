import { EngineError } from '../../config/errors.js';
import { alignUp } from '../../engine/block/offsets.js';
import { print, printable } from '../output.js';
import {
  formatImageOptions,
  type NewImageFlags,
  optionHelp,
  parseImageOptions,
  requireFormat,
} from './image-options.js';
import { NewImage } from './new-image.js';
import { SECTOR_BYTES, Session, type SessionFlags } from './session.js';

interface CreateFlags extends NewImageFlags, SessionFlags {
  format: string;
  backingUnsafe?: boolean;
}

export async function create(path: string, size: number | undefined, flags: CreateFlags): Promise<void> {
  const format = requireFormat(flags.format);
  const help = optionHelp(format, flags);
  if (help !== undefined) {
    print(help);
    return;
  }
  const options = parseImageOptions(format, flags);
  if (size !== undefined && options.size !== undefined)
    throw new EngineError('EINVAL', 'Give the size only once.');
  const image = new NewImage(path, format, options);
  await Session.run(flags, (session) =>
    image.make(async () => {
      const backing = flags.backingUnsafe ? undefined : await image.openBacking(session);
      const bytes = size ?? options.size ?? backing?.size;
      if (bytes === undefined) throw new EngineError('EINVAL', `Give the size of ${path}, such as 10G.`);
      await image.open(session, alignUp(bytes, SECTOR_BYTES), { discard: 'unmap' });
      await image.writeEmpty();
    }),
  );
  if (!flags.quiet)
    print(printable(`Formatting '${path}', fmt=${format} ${formatImageOptions(format, options)}`));
}
