import { serveDemo } from './lib/demo.js';
import { isRoot, prepare } from './lib/prepare.js';
import { main, root } from './lib/run.js';

await main(async () => {
  await prepare(isRoot ? {} : { fuse3: 'fusermount3' });
  return serveDemo(root, process.argv.slice(2));
});
