import type { Contender } from '../model.js';
import { fioFileOptions } from '../system/options.js';

/** The image with no server in between, opened the way that the servers open it. */
export const bareFile: Contender = {
  name: 'bare',
  isReference: true,
  variants: ({ direct }) => [
    {
      label: direct ? 'O_DIRECT' : 'buffered',
      start: ({ path }) =>
        Promise.resolve({ path, fioOptions: fioFileOptions(path, direct), stop: () => Promise.resolve() }),
    },
  ],
};
