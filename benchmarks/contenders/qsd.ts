import type { Contender, Variant } from '../model.js';
import { blockdevArguments, serveOverFuse } from './fuse-export.js';

const command = 'qemu-storage-daemon';

function fuseVariant(aio: string, hasIothread: boolean): Variant {
  return {
    label: `aio=${aio}${hasIothread ? ', iothread' : ''}`,
    async start(disk, context) {
      const objects = Array.from({ length: disk.iothreads ?? Number(hasIothread) }, (_, index) => [
        '--object',
        `iothread,id=thread${index}`,
      ]);
      const commandArguments = [...objects.flat(), ...blockdevArguments(disk, aio)];
      const iothread = hasIothread ? 'thread0' : undefined;
      return serveOverFuse({ name: command, command, commandArguments }, { iothread }, context);
    },
  };
}

export const qsdOverFuse: Contender = {
  name: 'qsd',
  variants(disk) {
    // QEMU accepts aio=native only together with cache.direct=on.
    const modes = ['threads', 'io_uring', ...(disk.direct ? ['native'] : [])];
    return modes.flatMap((aio) => [fuseVariant(aio, false), fuseVariant(aio, true)]);
  },
};
