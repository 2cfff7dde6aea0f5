import { serveDemo } from './lib/demo.js';
import { installDebianPackages, isRoot, prepare } from './lib/prepare.js';
import { main, root } from './lib/run.js';

await main(async () => {
  await prepare();
  // The demo can do without it, over NBD.
  if (!isRoot)
    await installDebianPackages({ fuse3: 'fusermount3' }).catch(({ message }) => console.error(message));
  return serveDemo(root, process.argv.slice(2));
});
