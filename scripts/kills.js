import { parseArgs } from 'node:util';
import { PEER_PACKAGES } from './lib/peers.js';
import { prepare } from './lib/prepare.js';
import { main, run, ScriptError } from './lib/run.js';

const OPTIONS = {
  kills: { type: 'string', default: '200' },
  'home-only': { type: 'boolean', default: false },
  'no-build': { type: 'boolean', default: false },
};

await main(async () => {
  const { values } = parseArgs({ options: OPTIONS });
  const total = Number(values.kills);
  if (!Number.isInteger(total) || total < 1)
    throw new ScriptError('--kills must be a positive whole number.');
  if (!values['no-build']) await prepare(PEER_PACKAGES);
  const env = { ...process.env, ENGINE_KILLS: JSON.stringify({ total, homeOnly: values['home-only'] }) };
  return run('ava', [`--timeout=${300 + total}s`, 'test/actors/recovery/kills.test.js'], { env });
});
