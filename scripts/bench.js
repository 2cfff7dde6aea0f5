import { PEER_PACKAGES } from './lib/peers.js';
import { prepare } from './lib/prepare.js';
import { engineCommand, main, run } from './lib/run.js';

await main(async () => {
  await prepare(PEER_PACKAGES);
  // npm moves to the package's folder, but paths in the arguments start from the caller's.
  const cwd = process.env.INIT_CWD ?? process.cwd();
  return run(process.execPath, [engineCommand, 'bench', ...process.argv.slice(2)], { cwd });
});
