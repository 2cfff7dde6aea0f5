import { existsSync, readFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { BUILD_PACKAGES } from './peers.js';
import { root, run, runOrFail, ScriptError } from './run.js';

export const isRoot = process.geteuid() === 0;

/** Takes a fresh clone to a built one, with the given Debian packages installed. */
export async function prepare(packages = {}) {
  await installDebianPackages({ ...BUILD_PACKAGES, ...packages });
  await installNodeModules();
  console.error('Building.');
  await runOrFail('npm', ['run', '--silent', 'build'], { stdio: TO_STDERR });
}

// Keeps stdout for the output of the command that the user asked for.
const TO_STDERR = ['inherit', 2, 2];

export async function installNodeModules() {
  const readJson = (path) => (existsSync(join(root, path)) ? JSON.parse(readFileSync(join(root, path))) : {});
  const { dependencies, devDependencies } = readJson('package.json');
  const { packages } = readJson('package-lock.json');
  const current = Object.keys({ ...dependencies, ...devDependencies })
    .map((name) => `node_modules/${name}`)
    .every((folder) => readJson(`${folder}/package.json`).version === packages[folder]?.version);
  if (current) return;
  // `npm ci` starts by emptying node_modules, which is too much for one that is only behind.
  const command = existsSync(join(root, 'node_modules')) ? 'install' : 'ci';
  await runOrFail('npm', [command, '--include=dev', '--no-audit', '--no-fund'], { stdio: TO_STDERR });
}

function isInstalled(program) {
  return process.env.PATH.split(':').some((folder) => existsSync(resolve(folder, program)));
}

export async function installDebianPackages(packages) {
  const missing = Object.keys(packages).filter((name) => !isInstalled(packages[name]));
  if (missing.length === 0) return;
  if (!isInstalled('apt-get') || !(isRoot || isInstalled('sudo'))) {
    throw new ScriptError(
      `Install these Debian packages, or your system's equivalents: ${missing.join(' ')}`,
    );
  }
  console.error(`Installing ${missing.join(', ')} with apt-get.`);
  const [command, ...aptGet] = [
    ...(isRoot ? [] : ['sudo']),
    ...['env', 'DEBIAN_FRONTEND=noninteractive', 'apt-get', '-q', '-o', 'DPkg::Lock::Timeout=300'],
  ];
  // One unreachable source fails the update, yet the install may still work.
  await run(command, [...aptGet, 'update'], { stdio: TO_STDERR });
  await runOrFail(command, [...aptGet, 'install', '-y', '--no-install-recommends', ...missing], {
    stdio: TO_STDERR,
  });
}
