import { parseArgs } from 'node:util';
import { PEER_PACKAGES } from './lib/peers.js';
import { prepare } from './lib/prepare.js';
import { main, ScriptError } from './lib/run.js';

const OPTIONS = {
  minutes: { type: 'string', default: '20' },
  'no-kills': { type: 'boolean', default: false },
  'no-build': { type: 'boolean', default: false },
};

await main(async () => {
  const { values } = parseArgs({ options: OPTIONS });
  const minutes = Number(values.minutes);
  if (!(minutes > 0 && minutes < Infinity)) throw new ScriptError('--minutes must be a positive number.');
  if (!values['no-build']) await prepare(PEER_PACKAGES);
  // It imports from dist/, which may not have existed until now.
  const { soak } = await import('./soak/run.js');
  return (await soak({ durationMs: minutes * 60_000, killsThreads: !values['no-kills'] })) ? 0 : 1;
});
