import { parseArgs } from 'node:util';
import { PEER_PACKAGES } from './lib/peers.js';
import { prepare } from './lib/prepare.js';
import { main, ScriptError } from './lib/run.js';

const OPTIONS = {
  kills: { type: 'string', default: '200' },
  'home-only': { type: 'boolean' },
  'no-build': { type: 'boolean' },
};

/** For one daemon, which the test helpers give two minutes. */
const MAX_KILLS_PER_RUN = 25;

const SETTINGS = ['raw', 'qcow2'].flatMap((format) =>
  ['off', 'on'].flatMap((ioUring) => [false, true].map((direct) => ({ format, ioUring, direct }))),
);

await main(async () => {
  const { values } = parseArgs({ options: OPTIONS });
  const share = Math.ceil(Number(values.kills) / SETTINGS.length);
  const rounds = Math.ceil(share / MAX_KILLS_PER_RUN);
  const kills = Math.ceil(share / rounds);
  if (!(kills > 0)) throw new ScriptError('--kills must be a positive number.');
  if (!values['no-build']) await prepare(PEER_PACKAGES);
  const { killUnderLoad } = await import('../test/helpers/kills.js');
  const rows = [];
  for (const setting of Array.from({ length: rounds }, () => SETTINGS).flat()) {
    const teardowns = [];
    try {
      const result = await killUnderLoad(
        { teardown: (step) => teardowns.push(step) },
        { ...setting, kills, homeOnly: values['home-only'] },
      );
      if (setting.format === 'raw' && result.failedFlushes > 0)
        throw new ScriptError('A flush of a raw image failed, though nothing can be lost.');
      console.error(JSON.stringify({ ...setting, ...result }));
      rows.push({ ...setting, ...result });
    } finally {
      for (const step of teardowns.reverse()) await step();
    }
  }
  console.table(rows);
  return 0;
});
