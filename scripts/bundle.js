// Packs each of the command's entry points into one file. Node spends about a millisecond on every module that it loads,
// and the daemon and its threads need some hundreds. The library, dist/index.js, stays as tsc wrote it,
// but its IOThreads run the packed file too.
import { readFileSync, writeFileSync } from 'node:fs';
import { dirname, join, relative, resolve } from 'node:path';
import { build } from 'esbuild';
import { root } from './lib/run.js';

const compiled = join(root, 'dist');
const output = join(compiled, 'bin');

const ENTRY_POINTS = {
  engine: join(compiled, 'cli/main.js'),
  daemon: join(compiled, 'cli/daemon.js'),
  iothread: join(compiled, 'actors/iothread/main.js'),
};
/** The dependencies that every start needs, and that come as many small files. */
const PACKED = ['commander', 'yaml', 'zod'];

/** Paths keep their meaning: they start from the module's own place, or lead to the packed form of an entry point. */
function relocate({ path }) {
  if (!path.startsWith(`${compiled}/`)) return undefined;
  const ownUrl = `new URL(${JSON.stringify(relative(output, path))}, packedUrl)`;
  const pattern = /new URL\('([^']+)', import\.meta\.url\)|import\.meta\.url/g;
  const contents = readFileSync(path, 'utf8').replace(pattern, (text, target = '') => {
    const entry = Object.keys(ENTRY_POINTS).find(
      (name) => ENTRY_POINTS[name] === resolve(dirname(path), target),
    );
    return entry ? `new URL('./${entry}.js', packedUrl)` : text.replace('import.meta.url', ownUrl);
  });
  return { contents };
}

const { dependencies } = JSON.parse(readFileSync(join(root, 'package.json')));
await build({
  entryPoints: ENTRY_POINTS,
  outdir: output,
  bundle: true,
  minifyWhitespace: true,
  // Unlike an ES module, CommonJS loads a dependency only when the code that needs it first runs.
  format: 'cjs',
  platform: 'node',
  target: 'node20.19',
  external: Object.keys(dependencies).filter((name) => !PACKED.includes(name)),
  banner: { js: `'use strict'; const packedUrl = require('node:url').pathToFileURL(__filename);` },
  plugins: [{ name: 'relocate', setup: ({ onLoad }) => onLoad({ filter: /\.js$/ }, relocate) }],
});
writeFileSync(join(output, 'package.json'), '{ "type": "commonjs" }\n');
