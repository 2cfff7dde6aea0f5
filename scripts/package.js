// npm's prepare step: builds what goes into the package, for `npm pack` and for an install from a git URL.
import { realpathSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { installNodeModules } from './lib/prepare.js';
import { main, root, runOrFail, TO_STDERR } from './lib/run.js';

await main(async () => {
  const { npm_command: command, npm_config_local_prefix: project = '/' } = process.env;
  const isPacking = command === 'pack' || command === 'publish';
  // npm also runs this step after `npm ci` and `npm install` in a clone, which need no build.
  if (!isPacking && realpathSync(project) === realpathSync(root)) return 0;
  if (isPacking) {
    await installNodeModules();
    // tsc never removes the output of a source that is gone.
    rmSync(join(root, 'dist'), { recursive: true, force: true });
  }
  await runOrFail(process.execPath, ['native/build.js'], TO_STDERR);
  // Whoever installs a commit gains nothing from checking its types again.
  await runOrFail('tsc', isPacking ? [] : ['--noCheck'], TO_STDERR);
  await runOrFail(process.execPath, ['scripts/bundle.js'], TO_STDERR);
  return 0;
});
