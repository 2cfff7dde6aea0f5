import { writeFileSync } from 'node:fs';
import { generatePages } from './lib/manual.js';
import { prepare } from './lib/prepare.js';
import { main } from './lib/run.js';

await main(async () => {
  await prepare();
  for (const { path, wanted } of await generatePages()) writeFileSync(path, wanted);
  return 0;
});
