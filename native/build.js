// Compiles the addon with the C compiler alone. Honours CC and CFLAGS.
import { spawnSync } from 'node:child_process';
import { existsSync, mkdirSync, readdirSync, renameSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';

const sourceFolder = dirname(fileURLToPath(import.meta.url));
const output = join(sourceFolder, '..', 'build', 'block-engine.node');

function fail(message) {
  console.error(`Cannot build the native addon: ${message}`);
  process.exit(1);
}

const headers = [process.env.npm_config_nodedir, join(dirname(process.execPath), '..'), '/usr', '/usr/local']
  .filter(Boolean)
  .map((prefix) => join(prefix, 'include', 'node'))
  .find((folder) => existsSync(join(folder, 'node_api.h')));
if (!headers)
  fail("Node's headers are missing. Install them (Debian: libnode-dev), or set npm_config_nodedir.");

const compiler = process.env.CC ?? 'cc';
const sources = readdirSync(sourceFolder).filter((name) => name.endsWith('.c'));
mkdirSync(dirname(output), { recursive: true });
const { status, error } = spawnSync(
  compiler,
  [
    ...['-std=gnu11', '-O2', '-Wall', '-shared', '-fPIC', '-fvisibility=hidden', '-pthread'],
    // Pool threads run this library's code until they end, which can be after their worker has unloaded it.
    '-Wl,-z,nodelete',
    ...(process.env.CFLAGS?.split(/\s+/).filter(Boolean) ?? []),
    ...['-I', headers, '-o', `${output}.new`],
    ...sources.map((name) => join(sourceFolder, name)),
    '-ldl',
  ],
  { stdio: 'inherit' },
);
if (error) fail(`${compiler} did not start. Install a C compiler (Debian: build-essential), or set CC.`);
if (status !== 0) fail(`${compiler} failed.`);
// A running engine has the old file mapped, so replace it and never overwrite it.
renameSync(`${output}.new`, output);
