// Packs the compiled command into a few files. Node spends about a millisecond on each module that it loads, and the
// daemon and its threads need some hundreds. The library, dist/index.js, stays as tsc wrote it.
import { readFileSync, rmSync } from 'node:fs';
import { dirname, join, relative, resolve } from 'node:path';
import { build } from 'esbuild';
import { root } from './lib/run.js';

const compiled = join(root, 'dist');
const output = join(compiled, 'bin');

/** Each group shares its chunks. An IOThread has its own, so that they are cut to what it needs. */
const GROUPS = [
  { engine: join(compiled, 'cli/main.js'), daemon: join(compiled, 'cli/daemon.js') },
  { iothread: join(compiled, 'actors/iothread/main.js') },
];
const ENTRY_NAMES = new Map(GROUPS.flatMap(Object.entries).map(([name, path]) => [path, name]));
/** The dependencies that come as many small files. */
const PACKED = ['zod', 'yaml'];

/** Paths keep their meaning: they start from the module's own place, or lead to the packed form of an entry point. */
function relocate({ path }) {
  const ownUrl = `new URL(${JSON.stringify(relative(output, path))}, import.meta.url)`;
  const pattern = /new URL\('([^']+)', import\.meta\.url\)|import\.meta\.url/g;
  const contents = readFileSync(path, 'utf8').replace(pattern, (text, target) => {
    const entry = target && ENTRY_NAMES.get(resolve(dirname(path), target));
    return entry ? `new URL('./${entry}.js', import.meta.url)` : text.replace('import.meta.url', ownUrl);
  });
  return { contents };
}

const { dependencies } = JSON.parse(readFileSync(join(root, 'package.json')));
rmSync(output, { recursive: true, force: true });
for (const entryPoints of GROUPS) {
  await build({
    entryPoints,
    outdir: output,
    bundle: true,
    splitting: true,
    minifyWhitespace: true,
    format: 'esm',
    platform: 'node',
    target: 'node20.19',
    external: Object.keys(dependencies).filter((name) => !PACKED.includes(name)),
    // yaml is CommonJS, and requires Node's own modules.
    banner: {
      js: "import { createRequire as requireFrom } from 'node:module'; const require = requireFrom(import.meta.url);",
    },
    plugins: [
      {
        name: 'relocate',
        setup: ({ onLoad }) =>
          onLoad({ filter: /\.js$/ }, (file) =>
            file.path.startsWith(`${compiled}/`) ? relocate(file) : undefined,
          ),
      },
    ],
  });
}
