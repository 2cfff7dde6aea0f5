// npm's install step. The package carries an addon, which is compiled anew wherever it does not load.
import { spawnSync } from 'node:child_process';
import { existsSync } from 'node:fs';
import { fileURLToPath } from 'node:url';

const locate = (path) => fileURLToPath(new URL(path, import.meta.url));

/** In a process of its own and with every symbol bound, since one made for another C library may crash. */
function addonLoads() {
  const probe = 'process.dlopen({ exports: {} }, process.argv[1], os.constants.dlopen.RTLD_NOW)';
  const addon = locate('../build/block-engine.node');
  return spawnSync(process.execPath, ['-e', probe, addon], { stdio: 'ignore' }).status === 0;
}

// A clone is built by the scripts that need it.
const isClone = existsSync(locate('../tsconfig.json'));
if (!isClone && !addonLoads()) await import('./build.js');
