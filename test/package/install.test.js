import { cpSync, existsSync, mkdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { join, relative, resolve } from 'node:path';
import test from 'ava';
import { attempt, run } from '../helpers/process.js';
import { MIB, scratch } from '../helpers/scratch.js';

const ADDON = 'node_modules/block-engine/build/block-engine.node';
const NOT_COMMITTED = ['.git', 'build', 'demo', 'dist', 'node_modules'];
const NO_COMPILER = { CC: 'false' };

const CONSUMER = `
import { type Engine, spawnEngine } from 'block-engine';

// @ts-expect-error The configuration has a type.
export const wrong = () => spawnEngine({ blockdevs: [{ driver: 'no-such-driver' }] });

const engine: Engine = await spawnEngine({
  blockdevs: [{ 'node-name': 'disk', driver: 'qcow2', file: { driver: 'file', filename: 'disk.qcow2' } }],
});
const disk = await engine.open('disk');
console.log(disk.size satisfies number);
await engine.close();
`;

/** Without what `npm test` hands down about this project. ssh2 would spend long on its optional C++ addons. */
function inProject(cwd, variables) {
  const inherited = Object.entries(process.env).filter(([name]) => !/^npm_(?!config_)|_prefix$/.test(name));
  return { cwd, timeout: 280_000, env: { ...Object.fromEntries(inherited), CXX: 'false', ...variables } };
}

/** A new project. It starts from our lock file, so that npm finds each dependency in its cache and drops the rest. */
async function install(t, source, variables) {
  const project = scratch(t);
  project.file('package.json', '{ "type": "module" }');
  const lock = JSON.parse(readFileSync('package-lock.json'));
  project.file('package-lock.json', JSON.stringify({ ...lock, packages: { ...lock.packages, '': {} } }));
  const options = ['--prefer-offline', '--no-audit', '--no-fund'];
  await run('npm', ['install', ...options, source], inProject(project.folder, variables));
  return project;
}

function createImage({ folder, path }) {
  const args = ['img', 'create', '-f', 'qcow2', 'disk.qcow2', MIB];
  return run(path('node_modules/.bin/engine'), args, { cwd: folder });
}

/** Makes an image with the command, and opens it from a program that is checked against the package's types. */
async function use(t, project) {
  await createImage(project);
  project.file('consumer.ts', CONSUMER);
  mkdirSync(project.path('node_modules/@types'), { recursive: true });
  symlinkSync(resolve('node_modules/@types/node'), project.path('node_modules/@types/node'));
  const options = ['--strict', '--module', 'nodenext', '--lib', 'es2023', '--types', 'node'];
  await run(resolve('node_modules/.bin/tsc'), [...options, 'consumer.ts'], { cwd: project.folder });
  t.is(await run(process.execPath, ['consumer.js'], { cwd: project.folder }), `${MIB}\n`);
}

test.serial('the tarball works without a compiler, and builds its addon if that does not load', async (t) => {
  const { folder } = scratch(t);
  // Other tests are using this build, so it is packed as it is. Older npm prepares despite --ignore-scripts.
  const stage = join(folder, 'stage');
  for (const name of ['package.json', 'build/block-engine.node', 'dist', 'native', 'systemd'])
    cpSync(name, join(stage, name), { recursive: true });
  mkdirSync(join(stage, 'scripts'));
  writeFileSync(join(stage, 'scripts/package.js'), '');
  const tarball = (await run('npm', ['pack', '--silent'], inProject(stage))).trim();

  const project = await install(t, join(stage, tarball), NO_COMPILER);
  t.true(existsSync(project.path('node_modules/block-engine/systemd/block-engine.service')));
  await use(t, project);

  const ELF_MACHINE_OFFSET = 18;
  const ELF_MACHINE_SPARC = 2;
  const foreign = readFileSync(project.path(ADDON));
  foreign.writeUInt16LE(ELF_MACHINE_SPARC, ELF_MACHINE_OFFSET);
  project.file(ADDON, foreign);
  await t.throwsAsync(createImage(project), { message: /npm rebuild block-engine/ });
  const rebuild = (variables) =>
    attempt('npm', ['rebuild', 'block-engine'], inProject(project.folder, variables));
  t.regex((await rebuild({ CC: 'no-such-compiler' })).stderr, /Install a C compiler/);
  t.like(await rebuild(), { code: 0 });
  await createImage(project);
});

test.serial('a git URL builds the command, the library and its types', async (t) => {
  const { folder } = scratch(t);
  cpSync('.', folder, { recursive: true, filter: (path) => !NOT_COMMITTED.includes(relative('.', path)) });
  const identity = ['-c', 'user.name=test', '-c', 'user.email=test@localhost', '-c', 'commit.gpgSign=false'];
  for (const args of [['init'], ['add', '.'], ['commit', '--message=Everything']])
    await run('git', [...identity, ...args], { cwd: folder });
  await use(t, await install(t, `git+file://${folder}`));
});

test('the lock file names no registry', (t) => {
  t.notRegex(readFileSync('package-lock.json', 'utf8'), /"resolved":/);
});
