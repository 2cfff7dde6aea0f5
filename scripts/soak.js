import { parseArgs } from 'node:util';
import { PEER_PACKAGES } from './lib/peers.js';
import { prepare } from './lib/prepare.js';
import { main, ScriptError } from './lib/run.js';

const OPTIONS = {
  minutes: { type: 'string', default: '20' },
  'kill-every': { type: 'string', default: '4' },
  'no-kills': { type: 'boolean', default: false },
  'no-build': { type: 'boolean', default: false },
};

await main(async () => {
  const { values } = parseArgs({ options: OPTIONS });
  const [minutes, killSeconds] = ['minutes', 'kill-every'].map((name) => {
    const value = Number(values[name]);
    if (!(value > 0 && value < Infinity)) throw new ScriptError(`--${name} must be a positive number.`);
    return value;
  });
  const killIntervalMs = values['no-kills'] ? undefined : killSeconds * 1000;
  if (!values['no-build']) await prepare(PEER_PACKAGES);
  // It imports from dist/, which may not have existed until now.
  const { soak } = await import('./soak/run.js');
  return (await soak({ durationMs: minutes * 60_000, killIntervalMs })) ? 0 : 1;
});
