import { runStaticChecks } from './lib/checks.js';
import { installNodeModules } from './lib/prepare.js';
import { main, runOrFail } from './lib/run.js';

await main(async () => {
  await installNodeModules();
  await runOrFail('tsc', []);
  return (await runStaticChecks()).length === 0 ? 0 : 1;
});
